package index

import (
	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/pb"
	"github.com/dgraph-io/ristretto/v2/z"
)

const (
	// sendSize is how much is handed to Badger at a time.
	sendSize = 128 << 10
	// streamSize ends a stream before its table is full. If Badger has to end a
	// table itself, it panics at any disk error.
	streamSize = tableSize * 9 / 10
	// storedOverhead is more than a table adds to an entry.
	storedOverhead = 32
)

// A builder makes a new database from ascending entries. It writes whole
// tables, and so spares them the log, the memtable and every compaction.
type builder struct {
	db       *database
	writer   *badger.StreamWriter
	buf      *z.Buffer
	kv       pb.KV
	streamed int // bytes in the current stream
}

func newBuilder(s store) (*builder, error) {
	db, err := s.create()
	if err != nil {
		return nil, err
	}
	b := &builder{db: db, writer: db.badger.NewStreamWriter(), buf: z.NewBuffer(2*sendSize, "index")}
	b.kv.Version = 1
	if err := b.writer.Prepare(); err != nil {
		db.fail(err)
		_, err = b.finish(err)
		return nil, err
	}
	return b, nil
}

// add takes an entry. If it fails for lack of room, the earlier entries can
// still be finished.
func (b *builder) add(e Entry) error {
	if err := e.check(); err != nil {
		return err
	}
	size := len(e.Key) + len(e.Value) + storedOverhead
	if b.streamed+size > streamSize {
		if err := b.endStream(); err != nil {
			return err
		}
	}
	if b.streamed == 0 {
		if err := b.db.writable(); err != nil {
			return err
		}
	}
	b.db.empty = false
	b.kv.Key, b.kv.Value = append(append(b.kv.Key[:0], keyPrefix...), e.Key...), e.Value
	badger.KVToBuffer(&b.kv, b.buf)
	b.streamed += size
	if b.buf.LenNoPadding() >= sendSize {
		return b.send()
	}
	return nil
}

func (b *builder) endStream() error {
	badger.KVToBuffer(&pb.KV{StreamId: b.kv.StreamId, StreamDone: true}, b.buf)
	b.kv.StreamId++
	b.streamed = 0
	return b.send()
}

func (b *builder) send() error {
	defer b.buf.Reset()
	if err := b.writer.Write(b.buf); err != nil {
		b.db.fail(err)
		return b.db.broken()
	}
	return nil
}

// finish returns the database, or deletes it if there is or has been a failure.
func (b *builder) finish(failure error) (*database, error) {
	if failure == nil {
		failure = b.db.broken()
	}
	if failure == nil {
		failure = b.send()
	}
	_ = b.buf.Release() // fails only for a mapped buffer
	if failure == nil {
		failure = b.writer.Flush()
	} else if b.db.broken() == nil {
		b.writer.Cancel()
	}
	if failure != nil {
		b.db.doomed.Store(true)
		b.db.close()
		return nil, failure
	}
	return b.db, nil
}
