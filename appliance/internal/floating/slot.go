package floating

import (
	"cmp"
	"errors"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/nearside/nearside/appliance/internal/clientconn"
)

const (
	// lifetime is how long the kernel keeps an address that nobody renews. It is
	// under the 3 s after which Linux's client calls again: a killed node's
	// machine that still refused that call would put the client off for 6 s more.
	lifetime = 2 * time.Second
	renewal  = lifetime / 4
	// longLapse is an absence after which TCP's retransmissions are so far
	// apart that clients do better to connect again.
	longLapse = time.Second
	// linger is how long a live node keeps an address for a successor that has
	// yet to take it. A node is up in the view before its cache is open.
	linger = 10 * time.Second
)

// announcementGaps follow each announcement. The first are just over the half
// second in which Linux answers one tickle; the last outlast an earlier holder.
var announcementGaps = []time.Duration{600 * time.Millisecond, 600 * time.Millisecond, time.Second, 2 * time.Second, 4 * time.Second, 0}

// slot is this node's dealings with one address.
type slot struct {
	port    *port
	clients *clientconn.Listener
	logger  *slog.Logger

	held    bool
	renewed time.Time
	owned   time.Time       // when it was last in this node's share
	claimed time.Time       // when another node last said that it holds it
	gaps    []time.Duration // of the announcements still to make
	nextAt  time.Time       // of the next one
	// stranded are connections whose clients may be waiting for an earlier holder.
	stranded []clientconn.Ends
	// failing and unheard say that the failure to change, or to announce, the
	// address has been logged.
	failing, unheard bool
}

func (s *slot) address() netip.Addr { return s.port.prefix.Addr() }

// lingers reports whether to keep an address that has left this node's share.
// The successor's word may come a little before the view that appoints it.
func (s *slot) lingers(now time.Time) bool {
	return s.held && now.Sub(s.owned) < linger && s.claimed.Before(s.owned.Add(-time.Second))
}

// hold takes the address, or keeps it. With hurry it renews it ahead of time.
func (s *slot) hold(now time.Time, hurry bool) {
	since := now.Sub(s.renewed)
	if s.held && since >= lifetime { // the process stood still, and the kernel let it go
		s.drop()
	}
	if !s.held && since >= renewal+longLapse {
		s.clients.ResetTo(s.address())
	}
	if !s.held || hurry || since >= renewal {
		if err := s.port.add(); s.note(&s.failing, "cannot hold a floating address, so its clients wait", err) {
			return
		}
		s.renewed = now
	}
	if !s.held {
		s.held, s.gaps, s.nextAt = true, announcementGaps, now
		s.logger.Info("took a floating address", "interface", s.port.device)
	}
	if len(s.gaps) == 0 || now.Before(s.nextAt) {
		return
	}
	s.note(&s.unheard, "cannot announce a floating address, so its clients may be slow to follow it",
		errors.Join(s.port.announce(), s.port.nudge(s.stranded)))
	if s.nextAt, s.gaps = now.Add(s.gaps[0]), s.gaps[1:]; len(s.gaps) == 0 {
		s.stranded = nil
	}
}

// drop removes the address and leaves its connections open, in case it is soon
// back. If it cannot be removed, its lifetime ends it.
func (s *slot) drop() {
	if !s.held {
		return
	}
	s.note(&s.failing, "cannot remove a floating address", s.port.remove())
	s.held = false
	s.strand(s.clients.To(s.address()))
	s.logger.Info("gave up a floating address")
}

// hear takes in the connections that another node has, or had, to the address.
func (s *slot) hear(connections []clientconn.Ends, now time.Time) {
	connections = slices.DeleteFunc(connections, func(ends clientconn.Ends) bool {
		return ends.Server.Addr() != s.address() || ends.Client.Addr().BitLen() != s.address().BitLen()
	})
	s.claimed = now
	if !s.held {
		s.stranded = nil
	}
	s.strand(connections)
	if s.held && len(connections) > 0 {
		s.gaps, s.nextAt = announcementGaps, now
	}
}

func (s *slot) strand(connections []clientconn.Ends) {
	all := slices.Concat(connections, s.stranded)
	all = all[:min(len(all), maxConnections)]
	slices.SortFunc(all, func(a, b clientconn.Ends) int { return cmp.Or(a.Client.Compare(b.Client), a.Server.Compare(b.Server)) })
	s.stranded = slices.Compact(all)
}

// note logs the first of a run of failures, and reports whether err is one.
func (s *slot) note(logged *bool, message string, err error) bool {
	if err != nil && !*logged {
		s.logger.Error(message, "error", err)
	}
	*logged = err != nil
	return *logged
}
