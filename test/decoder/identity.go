package decoder

import "slices"

const (
	featureCipher   = "cipher"
	featureRotation = "rotation"
	featureRowOrder = "row-order"
	featureSeeds    = "seeds"
)

var knownFeatures = []string{featureCipher, featureRotation, featureRowOrder, featureSeeds}

type generation struct {
	Format   int
	Features []string

	epoch                                    uint64
	local, groupData, groupParity, dimension int
	exposedNodes, exposedRepairs             int
	narrow, wide                             int
	members                                  []int
	stored                                   []byte
}

func (g *generation) has(feature string) bool { return slices.Contains(g.Features, feature) }

func (c *cursor) generation(version int) (g generation) {
	start := *c
	g.Format = 1
	if version == 2 {
		g.Format = c.u8()
		for range c.u8() {
			name := c.blob()
			check(slices.Contains(knownFeatures, name), "the unknown feature %q", name)
			g.Features = append(g.Features, name)
		}
	}
	check(g.Format == version && g.has(featureCipher) == (version == 2) && slices.IsSorted(g.Features),
		"format %d with the features %q in an envelope of version %d", g.Format, g.Features, version)
	g.epoch, g.local = c.u64(), c.u8()
	n := c.u8()
	g.groupData, g.groupParity, g.dimension, g.exposedNodes, g.exposedRepairs = c.u8(), c.u8(), c.u8(), c.u8(), c.u8()
	c.u8() // watched
	g.narrow, g.wide = c.u32(), c.u32()
	for range n {
		g.members = append(g.members, c.u16())
	}
	g.stored = start[:len(start)-len(*c)]
	return g
}

// A stretch has the parameters of Argon2id. With no passes there is no passphrase.
type stretch struct {
	passes, memory, lanes int
	salt                  []byte
}

type roster struct {
	generation
	floor       frame
	stretch     stretch
	wrapped     []byte
	signed, mac []byte
}

type identity struct {
	roster
	volume []byte
	node   int
}

func parseIdentity(file []byte) (id identity) {
	version, c := envelope("lrcfsnod", file)
	id.volume, id.node = c.take(16), c.u16()
	c.take(16) // since and scrubbed
	start := c
	_, id.floor = c.u64(), c.frame()
	check(c.u8() == 1, "two generations")
	id.generation = c.generation(version)
	if version == 2 {
		id.stretch = stretch{c.u32(), c.u32(), c.u8(), c.take(saltSize)}
		id.wrapped = c.take(keySize + tagSize)
	}
	id.signed = start[:len(start)-len(c)]
	id.mac = c.take(macSize)
	peers := c.u8()
	check(peers*22 == len(c), "the length of the peers")
	return id
}
