package lrc

import (
	"math/rand/v2"
	"testing"
)

// rotate returns the roles that some positions take after a turn of each group.
func rotate(c *Code, positions Set, turns []int) (roles Set) {
	for g, turn := range turns {
		nodes := c.GroupNodes(g).Nodes()
		for i, node := range nodes {
			if positions.Has(node) {
				roles = roles.With(nodes[(i+turn)%len(nodes)])
			}
		}
	}
	return roles
}

func someNodes(rng *rand.Rand, nodes int) Set {
	return setOf(rng.Perm(nodes)[:1+rng.IntN(nodes)]...)
}

func TestRotationChangesNeitherLossToleranceNorSecrecy(t *testing.T) {
	rng := seeded(12)
	for _, row := range readTable(t) {
		c := mustNew(t, row.layout)
		generator, turns := c.generator(), make([]int, c.Groups())
		moved, decoded := 0, map[bool]int{}
		for range 100 {
			for g := range turns {
				turns[g] = rng.IntN(MaxNodes)
			}
			held := someNodes(rng, row.layout.Nodes)
			roles := rotate(c, held, turns)
			before, after := viewOf(c, generator, held), viewOf(c, generator, roles)
			decodes := c.CanDecode(held)
			if c.CanDecode(roles) != decodes || (after.Rank() == c.rank()) != decodes || c.leak(after) != c.leak(before) {
				t.Fatalf("%s: %v decodes (%v) and leaks %d, but as %v has rank %d and leaks %d",
					row.name, held, decodes, c.leak(before), roles, after.Rank(), c.leak(after))
			}
			if roles != held {
				moved++
			}
			decoded[decodes]++
		}
		if moved < 25 || len(decoded) != 2 {
			t.Errorf("%s: %d sets moved, and %v decoded", row.name, moved, decoded)
		}
	}
}
