package stripe

import (
	"github.com/lrcfs/lrcfs/internal/buffer"
	"github.com/lrcfs/lrcfs/internal/format"
)

// encode returns every node's share of a frame. That of a key segment needs no payload.
func (seg *segment) encode(f frame) (*format.FrameBuffer, error) {
	keys := seg.store.keysOf(seg.scheme.Generation)
	buf := seg.scheme.NewFrameBuffer(f.header.Frame)
	if isKeyStripe(seg.scheme, seg.id) {
		for row, run := range buf.Runs {
			copy(run.Block(0), keys.stripe[row])
			run.SetCRC(0)
		}
		seg.putHeader(buf, keys.KeyHeader(buf.Frame))
		return buf, nil
	}
	if seg.id.Kind == format.KindKeys {
		f.payload = keys.Bytes()
	}
	f.header.Salt = seg.origin.Salt
	seg.putHeader(buf, keys.Sign(f.header))
	return buf, seg.encodePayload(buf, f.payload)
}

func (seg *segment) putHeader(buf *format.FrameBuffer, h format.Header) {
	header := h.Append(nil)
	for i := range seg.conns {
		copy(buf.Share(i), header)
	}
}

// encodePayload seals each block, and codes each stripe with fresh random rows.
func (seg *segment) encodePayload(buf *format.FrameBuffer, payload []byte) error {
	g, cipher, random := seg.geometry, seg.cipher.Frame(buf.Frame), seg.scheme.Code.RandomRows()
	scratch, data := blocks(g.Secure, g.Block)
	defer scratch.Release()
	rows := make([][]byte, len(buf.Runs))
	for stripe := range int(buf.Frame.Stripes) {
		for i, block := range data {
			n := g.BlockNumber(buf.Frame, stripe, i)
			cipher.Encrypt(n, block, payload[min(n*g.BlockPayload(), len(payload)):])
		}
		buf.Stripe(stripe, rows)
		if cipher.Seeded() {
			cipher.Random(stripe, rows, random)
		} else if err := seg.draw(rows, random); err != nil {
			return err
		}
		seg.scheme.Code.Encode(data, rows)
		for _, run := range buf.Runs {
			run.SetCRC(stripe)
		}
	}
	return nil
}

func (seg *segment) draw(rows [][]byte, random []int) error {
	for _, row := range random {
		if err := seg.random.fill(rows[row]); err != nil {
			return err
		}
	}
	return nil
}

// blocks returns n scratch blocks and the buffer behind them.
func blocks(n, size int) (*buffer.Buffer, [][]byte) {
	buf, list := buffer.Get(n*size), make([][]byte, n)
	for i := range list {
		list[i] = buf.B[i*size:][:size:size]
	}
	return buf, list
}
