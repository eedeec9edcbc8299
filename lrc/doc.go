// Package lrc implements secure, locally repairable codes, after "Optimal
// Locally Repairable and Secure Codes for Distributed Storage Systems" by
// Rawat, Koyluoglu, Silberstein and Vishwanath. It does no I/O.
//
// A [Layout] gives the parameters and a [Code] does the work. Random blocks and
// data blocks become a Gabidulin codeword on the data nodes, and each group of
// data nodes gets parity nodes of its own. Every node holds [Code.Alpha] rows of
// a stripe; row i of a node has the number node*Alpha()+i. A block is one row of
// one stripe: [Code.Degree] planes back to back, each a multiple of 64 bytes.
//
// The construction is a storage format, which docs/codes.md specifies.
package lrc
