package chunks

import (
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"sync"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/nearside/nearside/internal/fsys"
)

// The first byte of a key in the ledger. The last three tables are indexes, without values.
const (
	tableRoot  = 'r'
	tableUsage = 'u' // export: tally
	tableFile  = 'f' // export, file: fileMap
	tableChunk = 'c' // export, file, chunk: chunkMap
	tableDirty = 'd' // export, file, chunk
	tableFlux  = 'x' // export, file, chunk
	tableAge   = 'a' // stamp, export, file, chunk: those with something to evict
)

type chunkID struct {
	key   Key
	index int64
}

const chunkIDSize = 4 + 8 + 8

func appendKey(b []byte, key Key) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(b, uint32(key.Export)), uint64(key.File))
}

func (id chunkID) appendTo(b []byte) []byte {
	return binary.BigEndian.AppendUint64(appendKey(b, id.key), uint64(id.index))
}

func (id chunkID) in(table byte) []byte {
	return id.appendTo(append(make([]byte, 0, 1+chunkIDSize), table))
}

func (id chunkID) aged(stamp uint64) []byte {
	return id.appendTo(binary.BigEndian.AppendUint64([]byte{tableAge}, stamp))
}

// chunkIDOf reads the end of a key.
func chunkIDOf(key []byte) chunkID {
	b := key[len(key)-chunkIDSize:]
	return chunkID{keyAt(b), int64(binary.BigEndian.Uint64(b[12:]))}
}

func keyAt(b []byte) Key {
	return Key{fsys.ExportID(binary.BigEndian.Uint32(b)), fsys.FileID(binary.BigEndian.Uint64(b[4:]))}
}

// The root says where the ledger ends and the journal begins.
type root struct {
	run         uint64
	tail        int64
	journalSize int64 // zero if the journal holds nothing
	clock       uint64
	tidy        bool // the data files hold nothing but what the maps list
}

func (r root) encode() []byte {
	var tidy int64
	if r.tidy {
		tidy = 1
	}
	return appendInts(nil, formatVersion, int64(r.run), r.tail, r.journalSize, int64(r.clock), tidy)
}

// The ledger is the maps as of the last checkpoint, in Pebble.
type ledger struct {
	mu sync.RWMutex // held exclusively only to close
	db *pebble.DB   // nil once closed
}

func openLedger(dir string, fs vfs.FS, logger *slog.Logger) (*ledger, error) {
	options := &pebble.Options{
		FS:                 fs,
		Logger:             pebbleLogger{logger},
		FormatMajorVersion: pebble.FormatTableFormatV6,
		CacheSize:          32 << 20,
		MemTableSize:       4 << 20,
		MaxOpenFiles:       256,
	}
	options.Levels[0].FilterPolicy = bloom.FilterPolicy(10)
	db, err := pebble.Open(dir, options)
	if err != nil {
		return nil, err
	}
	return &ledger{db: db}, nil
}

func (l *ledger) use(call func(*pebble.DB) error) error {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if l.db == nil {
		return errClosed
	}
	return call(l.db)
}

func (l *ledger) close() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	db := l.db
	l.db = nil
	return catchFatal(db.Close)
}

func (l *ledger) get(key []byte, decode func(*decoder)) (found bool, err error) {
	err = l.use(func(db *pebble.DB) error {
		value, closer, err := db.Get(key)
		if errors.Is(err, pebble.ErrNotFound) {
			return nil
		} else if err != nil {
			return fmt.Errorf("read the ledger: %w", err)
		}
		found = true
		d := decoder{rest: value}
		decode(&d)
		return errors.Join(d.finish(), closer.Close())
	})
	return found, err
}

// scan visits the keys from low up to high while visit returns true. visit must not use the ledger.
func (l *ledger) scan(low, high []byte, visit func(key []byte, value *decoder) bool) error {
	return l.use(func(db *pebble.DB) error {
		it, err := db.NewIter(&pebble.IterOptions{LowerBound: low, UpperBound: high})
		if err != nil {
			return err
		}
		var d decoder
		for ok := it.First(); ok && d.err == nil; ok = it.Next() {
			d.rest = it.Value()
			if !visit(it.Key(), &d) {
				break
			}
		}
		return errors.Join(d.err, it.Close())
	})
}

func (l *ledger) root() (r root, found bool, err error) {
	found, err = l.get([]byte{tableRoot}, func(d *decoder) {
		if version := d.int(); version != formatVersion {
			d.err = fmt.Errorf("it has format %d, and this version of nearside reads only format %d", version, formatVersion)
			return
		}
		r = root{uint64(d.int()), d.int(), d.upTo(maxJournalSize), uint64(d.int()), d.upTo(1) == 1}
	})
	return r, found, err
}

func usageKey(export fsys.ExportID) []byte {
	return binary.BigEndian.AppendUint32([]byte{tableUsage}, uint32(export))
}

func (l *ledger) usage() (map[fsys.ExportID]tally, error) {
	usage := map[fsys.ExportID]tally{}
	err := l.scan([]byte{tableUsage}, []byte{tableUsage + 1}, func(key []byte, d *decoder) bool {
		usage[fsys.ExportID(binary.BigEndian.Uint32(key[1:]))] = d.tally()
		return true
	})
	return usage, err
}

func fileKey(key Key) []byte { return appendKey([]byte{tableFile}, key) }

func (l *ledger) file(key Key) (m fileMap, found bool, err error) {
	found, err = l.get(fileKey(key), func(d *decoder) { m = d.fileMap() })
	return m, found, err
}

// chunk returns an empty map if there is none.
func (l *ledger) chunk(id chunkID) (chunkMap, error) {
	c := chunkMap{index: id.index}
	_, err := l.get(id.in(tableChunk), func(d *decoder) { c = d.chunkMap(id.index) })
	return c, err
}

// chunks visits a file's chunks with indexes from first up to end.
func (l *ledger) chunks(key Key, first, end int64, visit func(*chunkMap)) error {
	if first >= end {
		return nil
	}
	return l.scan(chunkID{key, first}.in(tableChunk), chunkID{key, end}.in(tableChunk), func(k []byte, d *decoder) bool {
		c := d.chunkMap(chunkIDOf(k).index)
		visit(&c)
		return true
	})
}

// indexes lists the first of a file's chunks that a table has, from first up to end.
func (l *ledger) indexes(table byte, key Key, first, end int64, limit int) (found []int64, err error) {
	if first >= end {
		return nil, nil
	}
	err = l.scan(chunkID{key, first}.in(table), chunkID{key, end}.in(table), func(k []byte, _ *decoder) bool {
		found = append(found, chunkIDOf(k).index)
		return len(found) < limit
	})
	return found, err
}

// files lists the first files that a table has after the given one.
func (l *ledger) files(table byte, after Key, limit int) (found []Key, err error) {
	past := func(key Key) []byte { return chunkID{key, firstChunkFrom(endOfFile)}.in(table) }
	err = l.use(func(db *pebble.DB) error {
		it, err := db.NewIter(&pebble.IterOptions{UpperBound: []byte{table + 1}})
		if err != nil {
			return err
		}
		for len(found) < limit && it.SeekGE(past(after)) {
			after = keyAt(it.Key()[1:])
			found = append(found, after)
		}
		return it.Close()
	})
	return found, err
}

func (l *ledger) chunksInFlux() (ids []chunkID, err error) {
	err = l.scan([]byte{tableFlux}, []byte{tableFlux + 1}, func(k []byte, _ *decoder) bool {
		ids = append(ids, chunkIDOf(k))
		return true
	})
	return ids, err
}

type agedChunk struct {
	chunkID
	stamp uint64
}

// oldest lists chunks with something to evict, least recently used first,
// resuming after the given one unless that is nil.
func (l *ledger) oldest(after *agedChunk, limit int) (found []agedChunk, err error) {
	low := []byte{tableAge}
	if after != nil {
		low = append(after.aged(after.stamp), 0)
	}
	err = l.scan(low, []byte{tableAge + 1}, func(k []byte, _ *decoder) bool {
		found = append(found, agedChunk{chunkIDOf(k), binary.BigEndian.Uint64(k[1:])})
		return len(found) < limit
	})
	return found, err
}

// A ledgerBatch is written whole or not at all.
type ledgerBatch struct {
	batch pebble.Batch
	err   error
}

func (b *ledgerBatch) set(key, value []byte) {
	b.err = errors.Join(b.err, b.batch.Set(key, value, nil))
}

func (b *ledgerBatch) delete(key []byte) { b.err = errors.Join(b.err, b.batch.Delete(key, nil)) }

// commit makes the batch and the new root durable.
func (l *ledger) commit(b *ledgerBatch, r root) error {
	b.set([]byte{tableRoot}, r.encode())
	if b.err != nil {
		return b.err
	}
	return l.use(func(db *pebble.DB) error {
		return catchFatal(func() error { return db.Apply(&b.batch, pebble.Sync) })
	})
}

// Pebble reports a failed write through Fatalf, which must not return.
type pebbleFatal struct{ error }

func catchFatal(call func() error) (err error) {
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case pebbleFatal:
			err = cause.error
		default:
			panic(cause)
		}
	}()
	return call()
}

type pebbleLogger struct{ logger *slog.Logger }

func (l pebbleLogger) Infof(format string, args ...any) {
	l.logger.Debug("chunk ledger", "detail", fmt.Sprintf(format, args...))
}

func (l pebbleLogger) Errorf(format string, args ...any) {
	l.logger.Error("chunk ledger", "detail", fmt.Sprintf(format, args...))
}

func (pebbleLogger) Fatalf(format string, args ...any) {
	for _, arg := range args {
		if cause, ok := arg.(error); ok {
			panic(pebbleFatal{fmt.Errorf("write the chunk ledger: %w", cause)})
		}
	}
	panic(pebbleFatal{fmt.Errorf(format, args...)})
}
