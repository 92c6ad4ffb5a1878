package oncrpc

import "sync"

const maxIdleWorkers = 256

type task interface{ run() }

// workers runs each task at once, on a goroutine whose stack has already grown
// if one is idle. Quotas bound the number of tasks.
type workers struct {
	running sync.WaitGroup

	mu      sync.Mutex  // guards the fields below
	idle    []chan task // the last has the warmest stack
	stopped bool
}

func (w *workers) start(t task) {
	w.mu.Lock()
	last := len(w.idle) - 1
	if last < 0 {
		w.mu.Unlock()
		w.running.Go(func() { w.work(t) })
		return
	}
	inbox := w.idle[last]
	w.idle = w.idle[:last]
	w.mu.Unlock()
	inbox <- t
}

func (w *workers) work(first task) {
	inbox := make(chan task, 1)
	for t := first; t != nil; t = <-inbox {
		t.run()
		if !w.rest(inbox) {
			return
		}
	}
}

func (w *workers) rest(inbox chan task) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.stopped || len(w.idle) == maxIdleWorkers {
		return false
	}
	w.idle = append(w.idle, inbox)
	return true
}

// stop waits for the workers to end. No task may start after it.
func (w *workers) stop() {
	w.mu.Lock()
	w.stopped = true
	for _, inbox := range w.idle {
		close(inbox)
	}
	w.idle = nil
	w.mu.Unlock()
	w.running.Wait()
}
