package catalog

import (
	"maps"
	"slices"
)

// A write sets one key, or deletes it if the value is empty.
type write struct {
	key   key
	value []byte
}

// logEntry is one Raft entry: the writes of a group of transactions. It holds
// results rather than operations, so that every build replays it alike.
type logEntry struct {
	// term is that of the leader who revoked its keys, or zero if there were
	// none to revoke. In any other term the entry is void.
	term uint64
	// base is the state that the transactions read. On any other the entry is void.
	base   Index
	writes []write
}

func newEntry(base Index, writes map[key][]byte) *logEntry {
	entry := &logEntry{base: base, writes: make([]write, 0, len(writes))}
	for _, k := range slices.Sorted(maps.Keys(writes)) {
		entry.writes = append(entry.writes, write{k, writes[k]})
	}
	return entry
}

func (e *logEntry) fields(c *codec) {
	number(c, &e.term)
	number(c, &e.base)
	list(c, &e.writes, func(c *codec, w *write) {
		text(c, &w.key)
		text(c, &w.value)
	})
}

// revoked lists, sorted, the keys that readers must check for.
func (e *logEntry) revoked() []key {
	keys := make([]key, len(e.writes))
	for i, w := range e.writes {
		switch w.key[0] {
		case cookieTable:
			keys[i] = makeKey(cookieTable, w.key.number(0))
		case exportTable:
			keys[i] = makeKey(exportTable)
		default:
			keys[i] = w.key
		}
	}
	slices.Sort(keys)
	return slices.Compact(keys)
}

func decodeEntry(data []byte) (*logEntry, error) {
	entry := &logEntry{}
	if err := decode(data, entry); err != nil {
		return nil, err
	}
	if slices.ContainsFunc(entry.writes, func(w write) bool { return w.key == "" }) {
		return nil, errDamaged
	}
	return entry, nil
}
