// Package wan is a TCP relay that plays a long link between an edge and its
// home: delay, a limited rate and window, and outages both loud and silent.
package wan

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"
)

// Options describe a link. Zero means no delay or no limit.
type Options struct {
	RoundTrip time.Duration
	// BytesPerSecond is shared by all connections, and applies each way.
	BytesPerSecond int64
	// RateForEachClient gives all of BytesPerSecond to each source address.
	RateForEachClient bool
	// Window bounds the bytes that one connection has unacknowledged, each way.
	Window int64
	// KeepReservedPort dials home from a port below 1024 when the client came
	// from one, as home would see it with no relay between. It needs root.
	KeepReservedPort bool
}

// Link relays connections. Its methods are safe for concurrent use.
type Link struct {
	options Options
	running sync.WaitGroup

	mu        sync.Mutex // guards the fields below
	listeners []net.Listener
	closed    bool
	cables    map[netip.Addr]*cable // by client, or one for all under the zero address
	// era ends at Reset or Close, and every connection with it. No connection
	// is accepted until Mend or Silence begins another.
	era    context.Context
	endEra context.CancelFunc
	// silence is nil unless the link is silent, and is closed when that ends.
	silence chan struct{}
}

// New returns a working link that forwards nothing yet.
func New(options Options) *Link {
	l := &Link{options: options, cables: map[netip.Addr]*cable{}}
	l.era, l.endEra = context.WithCancel(context.Background())
	return l
}

// Forward relays connections made to listen, whose port may be 0, to target at
// home. It returns the address that it listens on.
func (l *Link) Forward(listen, target string) (string, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return "", fmt.Errorf("forward to %s: %w", target, net.ErrClosed)
	}
	listener, err := net.Listen("tcp", listen)
	if err != nil {
		return "", fmt.Errorf("forward to %s: %w", target, err)
	}
	l.listeners = append(l.listeners, listener)
	l.running.Go(func() { l.accept(listener.(*net.TCPListener), target) })
	return listener.Addr().String(), nil
}

func (l *Link) accept(listener *net.TCPListener, target string) {
	for {
		edge, err := listener.AcceptTCP()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			time.Sleep(10 * time.Millisecond) // out of descriptors, perhaps
			continue
		}
		l.mu.Lock()
		era := l.era
		l.mu.Unlock()
		l.running.Go(func() { l.relay(era, edge, target) })
	}
}

// cable is what the connections that share a rate go through.
type cable struct{ toHome, fromHome wire }

func (l *Link) cableFor(edge *net.TCPConn) *cable {
	var client netip.Addr
	if l.options.RateForEachClient {
		client = edge.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap()
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.cables[client] == nil {
		rate := l.options.BytesPerSecond
		l.cables[client] = &cable{wire{rate: rate}, wire{rate: rate}}
	}
	return l.cables[client]
}

// Reset resets every connection, losing the bytes on the way, and resets new
// ones until Mend or Silence.
func (l *Link) Reset() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.endEra()
}

// Silence lets nothing through, on new connections either, and tells nobody.
// As TCP would, it delivers the held bytes at Mend, unless their sender has
// reset its connection by then. A plain close does not take them back.
func (l *Link) Silence() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.admitConnections()
	if l.silence == nil {
		l.silence = make(chan struct{})
	}
}

// Mend ends a Reset or a Silence.
func (l *Link) Mend() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.admitConnections()
	if l.silence != nil {
		close(l.silence)
		l.silence = nil
	}
}

func (l *Link) admitConnections() {
	if l.era.Err() != nil && !l.closed {
		l.era, l.endEra = context.WithCancel(context.Background())
	}
}

// awaitSound returns once the link is not silent or ctx has ended, and reports
// whether it had to wait.
func (l *Link) awaitSound(ctx context.Context) bool {
	l.mu.Lock()
	silence := l.silence
	l.mu.Unlock()
	if silence == nil {
		return false
	}
	select {
	case <-silence:
	case <-ctx.Done():
	}
	return true
}

// Bytes counts what the link has delivered each way.
func (l *Link) Bytes() (toHome, fromHome int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, c := range l.cables {
		toHome, fromHome = toHome+c.toHome.delivered.Load(), fromHome+c.fromHome.delivered.Load()
	}
	return toHome, fromHome
}

// SentBy counts what the link has delivered to home from one client. It needs
// RateForEachClient.
func (l *Link) SentBy(client netip.Addr) int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	if c := l.cables[client]; c != nil {
		return c.toHome.delivered.Load()
	}
	return 0
}

// Close resets every connection, stops listening and waits for its goroutines.
func (l *Link) Close() {
	l.mu.Lock()
	l.closed = true
	l.endEra()
	for _, listener := range l.listeners {
		_ = listener.Close()
	}
	l.mu.Unlock()
	l.running.Wait()
}
