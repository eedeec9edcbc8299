package lrcfs_test

import (
	"context"
	"fmt"
	"io/fs"
	"log"

	"github.com/lrcfs/lrcfs"
)

func Example() {
	v, err := lrcfs.Open(context.Background(), "vol.json", lrcfs.Options{ReadOnly: true})
	if err != nil {
		log.Fatal(err)
	}
	defer v.Close()

	todo, err := fs.ReadFile(v.FS(), "notes/todo.txt")
	if err != nil {
		log.Panic(err)
	}
	fmt.Printf("%s", todo)
	// Output:
	// buy disks
	// plug them in
}

func ExampleVolume_FS() {
	v, err := lrcfs.Open(context.Background(), "vol.json", lrcfs.Options{ReadOnly: true})
	if err != nil {
		log.Fatal(err)
	}
	defer v.Close()

	err = fs.WalkDir(v.FS(), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil {
			fmt.Println(entry.Type(), path)
		}
		return err
	})
	if err != nil {
		log.Panic(err)
	}
	// Output:
	// d--------- .
	// L--------- latest
	// d--------- notes
	// ---------- notes/todo.txt
}

func ExampleVolume_Snapshot() {
	v, err := lrcfs.Open(context.Background(), "vol.json", lrcfs.Options{ReadOnly: true})
	if err != nil {
		log.Fatal(err)
	}
	defer v.Close()

	monday, err := v.Snapshot("monday")
	if err != nil {
		log.Panic(err)
	}
	todo, err := fs.ReadFile(monday, "notes/todo.txt")
	if err != nil {
		log.Panic(err)
	}
	fmt.Printf("%s", todo)
	// Output: buy disks
}

func ExampleVolume_Repair() {
	ctx := context.Background()
	v, err := lrcfs.Open(ctx, "vol.json", lrcfs.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer v.Close()

	if _, err := v.Repair(ctx); err != nil {
		log.Panic(err)
	}
	status, err := v.Status(ctx)
	if err != nil {
		log.Panic(err)
	}
	fmt.Printf("%s, and can lose %d of %d nodes\n", status.State, status.CanLose, len(status.Nodes))
	// Output: healthy, and can lose 1 of 4 nodes
}
