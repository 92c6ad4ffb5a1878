package catalog

// A write sets one key, or deletes it if the value is empty.
type write struct {
	key   key
	value []byte
}

// logEntry is one Raft entry: the writes of a group of transactions. It holds
// results rather than operations, so that every build replays it alike.
type logEntry struct{ writes []write }

func (e *logEntry) fields(c *codec) {
	list(c, &e.writes, func(c *codec, w *write) {
		text(c, &w.key)
		text(c, &w.value)
	})
}
