package lrc_test

import (
	"crypto/rand"
	"fmt"
	"log"

	"github.com/lrcfs/lrcfs/lrc"
)

func tenNodes() *lrc.Code {
	code, err := lrc.New(lrc.Layout{
		Local: lrc.Zigzag, Nodes: 10, GroupData: 3, GroupParity: 2,
		Dimension: 5, ExposedNodes: 1, Watched: lrc.WatchAny,
	})
	if err != nil {
		log.Fatal(err)
	}
	return code
}

// Encode a stripe, lose three nodes, and read a block back.
func Example() {
	code := tenNodes()
	blocks := func(n int) [][]byte {
		blocks := make([][]byte, n)
		for i := range blocks {
			blocks[i] = make([]byte, 64*code.Degree())
		}
		return blocks
	}

	data, rows := blocks(code.Secure()), blocks(10*code.Alpha())
	copy(data[0], "attack at dawn")
	for _, row := range code.RandomRows() {
		_, _ = rand.Read(rows[row]) // never fails
	}
	code.Encode(data, rows)

	clear(rows[:3*code.Alpha()])
	plan, err := code.Decoder(code.RowsOf(lrc.All(10)&^lrc.All(3)), []int{0})
	if err != nil {
		log.Fatal(err)
	}
	out := blocks(1)
	plan.Apply(rows, out)
	fmt.Printf("%s\n", out[0][:14])
	// Output: attack at dawn
}

// Node 1 comes back from half of each other node of its group.
func ExampleCode_Repairer() {
	code := tenNodes()
	plan, err := code.Repairer(code.RowsOf(code.GroupNodes(0).Without(1)), []int{4, 5, 6, 7})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(plan.Inputs())
	// Output: [0 2 8 10 12 14 16 18]
}

func ExampleCode_Audit() {
	code := tenNodes()
	for nodes := 1; nodes <= 2; nodes++ {
		findings, err := code.Audit(lrc.Eavesdropper{Nodes: nodes, Watched: lrc.WatchAny})
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%d held: leak %d %v, distance %d, complete %v\n",
			nodes, findings.Leak, findings.Held, findings.Distance, findings.Complete)
	}
	// Output:
	// 1 held: leak 0 {}, distance 4, complete true
	// 2 held: leak 4 {0, 1}, distance 4, complete true
}

func ExampleChoose() {
	fmt.Println(lrc.Choose(10, lrc.DefaultRequest(10)))
	_, err := lrc.Choose(2, lrc.DefaultRequest(2))
	fmt.Println(err)
	// Output:
	// zigzag 3+2 on 10 nodes, dimension 5, exposed nodes 1, exposed repairs 0 (any) <nil>
	// no layout on 2 nodes meets (survive 1, exposed nodes 1, exposed repairs 0); add nodes, or ask for (survive 1, exposed nodes 0, exposed repairs 0)
}
