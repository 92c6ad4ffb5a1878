// Package ratelog logs events that a client can cause at will, without letting
// it flood the log.
package ratelog

import (
	"log/slog"
	"sync"
	"time"
)

const interval = 10 * time.Second

// Logger writes each message at most once in ten seconds.
type Logger struct {
	logger *slog.Logger

	mu       sync.Mutex // guards messages
	messages map[string]history
}

type history struct {
	written time.Time
	skipped int
}

// New writes to logger, or nowhere if that is nil.
func New(logger *slog.Logger) *Logger {
	if logger == nil {
		logger = slog.New(slog.DiscardHandler)
	}
	return &Logger{logger: logger, messages: make(map[string]history)}
}

// Warn logs a warning, with the number like it that were skipped before it.
// The message must be a constant, because each one is remembered.
func (l *Logger) Warn(message string, args ...any) {
	now := time.Now()
	l.mu.Lock()
	past, seen := l.messages[message]
	if seen && now.Sub(past.written) < interval {
		past.skipped++
		l.messages[message] = past
		l.mu.Unlock()
		return
	}
	l.messages[message] = history{written: now}
	l.mu.Unlock()
	logger := l.logger
	if past.skipped > 0 {
		logger = logger.With("skipped", past.skipped)
	}
	logger.Warn(message, args...)
}
