package admin

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nearside/nearside/appliance/internal/human"
)

const (
	maxConnections = 256
	maxFlushes     = 64
	maxHeaderBytes = 32 << 10
	maxListed      = 10000

	readTimeout   = 10 * time.Second
	writeTimeout  = 30 * time.Second
	stopTimeout   = 2 * time.Second
	removeTimeout = answerTimeout - 5*time.Second // so that the caller hears why
)

var (
	errBadRequest = errors.New("bad request")
	errBusy       = fmt.Errorf("%d flushes are already waiting; try again later", maxFlushes)
	errStopping   = errors.New("the node stopped before it had finished; what is queued is kept for its next start")
)

type server struct {
	node        Node
	stopping    <-chan struct{}
	flushes     atomic.Int32
	connections atomic.Int32
}

// Serve answers callers that show the token until ctx ends. It closes the
// listener, and gives calls in progress a moment to send their answers.
func Serve(ctx context.Context, listener net.Listener, node Node, token string, logger *slog.Logger) error {
	s := &server{node: node, stopping: ctx.Done()}
	mux := http.NewServeMux()
	mux.Handle("GET /v1/status", endpoint(s.status))
	mux.Handle("GET /v1/conflicts", endpoint(s.conflicts))
	mux.Handle("POST /v1/flush", endpoint(s.flush, "path", "timeout"))
	mux.Handle("POST /v1/disconnect", endpoint(s.setPaused(true), "export"))
	mux.Handle("POST /v1/connect", endpoint(s.setPaused(false), "export"))
	mux.Handle("POST /v1/cluster/leave", endpoint(s.leave, "timeout"))
	mux.Handle("POST /v1/cluster/remove", endpoint(s.remove, "name", "force"))
	web := &http.Server{
		Handler:           requireToken(token, mux),
		BaseContext:       func(net.Listener) context.Context { return ctx },
		ConnState:         s.limitConnections,
		ReadHeaderTimeout: readTimeout,
		IdleTimeout:       readTimeout,
		MaxHeaderBytes:    maxHeaderBytes,
		ErrorLog:          slog.NewLogLogger(logger.Handler(), slog.LevelWarn),
	}
	served := make(chan error, 1)
	go func() { served <- web.Serve(listener) }()
	select {
	case err := <-served:
		return errors.Join(fmt.Errorf("serve the admin API: %w", err), web.Close())
	case <-ctx.Done():
	}
	patience, cancel := context.WithTimeout(context.WithoutCancel(ctx), stopTimeout)
	defer cancel()
	if web.Shutdown(patience) != nil {
		_ = web.Close() // only callers that send or read nothing are left
	}
	if err := <-served; !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("serve the admin API: %w", err)
	}
	return nil
}

func (s *server) limitConnections(conn net.Conn, state http.ConnState) {
	if state == http.StateClosed {
		s.connections.Add(-1)
	}
	if state == http.StateNew && s.connections.Add(1) > maxConnections {
		_ = conn.Close()
	}
}

func requireToken(token string, next http.Handler) http.Handler {
	want := sha256.Sum256([]byte(token)) // digests have one length, which hides the token's
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		scheme, shown, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		got := sha256.Sum256([]byte(shown))
		if r.ContentLength != 0 {
			// No call has a body, so do not wait for one to arrive.
			w.Header().Set("Connection", "close")
			_ = http.NewResponseController(w).SetReadDeadline(time.Now())
		}
		switch {
		case subtle.ConstantTimeCompare(got[:], want[:]) != 1 || !strings.EqualFold(scheme, "Bearer"):
			w.Header().Set("WWW-Authenticate", "Bearer")
			reply(w, http.StatusUnauthorized, failure{"the token is missing or wrong; send the one in data_dir's admin.token as a bearer token"})
		case r.ContentLength != 0:
			reply(w, http.StatusBadRequest, failure{"a call has no body; put its parameters in the URL"})
		default:
			next.ServeHTTP(w, r)
		}
	})
}

type call func(ctx context.Context, query url.Values) (any, error)

// endpoint refuses unknown parameters: a misspelled "export" must not
// disconnect every export.
func endpoint(do call, parameters ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		var result any
		query, err := parseQuery(r.URL.RawQuery, parameters)
		if err == nil {
			result, err = do(r.Context(), query)
		}
		if err != nil {
			reply(w, statusOf(err), failure{human.Text(err.Error())})
			return
		}
		reply(w, http.StatusOK, result)
	}
}

func parseQuery(raw string, known []string) (url.Values, error) {
	query, err := url.ParseQuery(raw)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errBadRequest, err)
	}
	for name, values := range query {
		if !slices.Contains(known, name) || len(values) > 1 || values[0] == "" {
			return nil, fmt.Errorf("%w: the parameter %q is unknown, repeated or empty", errBadRequest, name)
		}
	}
	return query, nil
}

func statusOf(err error) int {
	switch {
	case errors.Is(err, errBadRequest):
		return http.StatusBadRequest
	case errors.Is(err, ErrNotFound):
		return http.StatusNotFound
	case errors.Is(err, errBusy):
		return http.StatusTooManyRequests
	case errors.Is(err, errStopping), errors.Is(err, ErrStarting):
		return http.StatusServiceUnavailable
	case errors.Is(err, context.DeadlineExceeded):
		return http.StatusGatewayTimeout
	default:
		return http.StatusInternalServerError
	}
}

func reply(w http.ResponseWriter, status int, body any) {
	// The time to write starts now, since a flush may have taken hours.
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(writeTimeout))
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // fails only if the caller has gone
}

func (s *server) status(context.Context, url.Values) (any, error) {
	status := s.node.Status()
	for i := range status.Exports {
		status.Exports[i].LinkCause = human.Text(status.Exports[i].LinkCause)
	}
	status.Name = human.Text(status.Name)
	for i, member := range status.Members {
		status.Members[i].Name, status.Members[i].Address = human.Text(member.Name), human.Text(member.Address)
	}
	return status, nil
}

func (s *server) conflicts(context.Context, url.Values) (any, error) {
	held, err := s.node.Held(maxListed + 1)
	if err != nil {
		return nil, err
	}
	list := Conflicts{Updates: []HeldUpdate{}, More: len(held) > maxListed}
	for _, update := range held[:min(len(held), maxListed)] {
		if text := human.Text(update.Path); text != update.Path {
			update.Path, update.RawPath = text, []byte(update.Path)
		}
		update.Operation, update.Cause = human.Text(update.Operation), human.Text(update.Cause)
		list.Updates = append(list.Updates, update)
	}
	return list, nil
}

func (s *server) flush(ctx context.Context, query url.Values) (any, error) {
	defer s.flushes.Add(-1)
	if s.flushes.Add(1) > maxFlushes {
		return nil, errBusy
	}
	ctx, cancel, err := withTimeout(ctx, query)
	if err != nil {
		return nil, err
	}
	defer cancel()
	if err := s.node.Flush(ctx, query.Get("path")); err != nil {
		return nil, s.explainStop(err)
	}
	return s.status(ctx, nil)
}

func withTimeout(ctx context.Context, query url.Values) (context.Context, context.CancelFunc, error) {
	timeout, err := human.ParseDuration(cmp.Or(query.Get("timeout"), "0"))
	switch {
	case err != nil:
		return nil, nil, fmt.Errorf("%w: timeout: %w", errBadRequest, err)
	case timeout == 0:
		return ctx, func() {}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	return ctx, cancel, nil
}

// explainStop replaces the error of a call that the node's stop cut short.
func (s *server) explainStop(err error) error {
	select {
	case <-s.stopping:
		return errStopping
	default:
		return err
	}
}

func (s *server) setPaused(paused bool) call {
	return func(ctx context.Context, query url.Values) (any, error) {
		if err := s.node.SetPaused(query.Get("export"), paused); err != nil {
			return nil, err
		}
		return s.status(ctx, nil)
	}
}
