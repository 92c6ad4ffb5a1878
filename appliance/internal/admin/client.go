package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"time"
)

const (
	answerTimeout  = 30 * time.Second
	maxAnswerBytes = 256 << 20
)

// Client calls one node. Every call that changes something, but for Leave,
// returns the node's status afterwards.
type Client struct {
	address string
	token   string
	http    http.Client
}

// NewClient returns a client of the node whose admin API is at address.
func NewClient(address, token string) *Client {
	return &Client{address: address, token: token, http: http.Client{
		// No proxy and no redirect: the token goes to the node alone.
		Transport:     &http.Transport{DisableKeepAlives: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
}

// Status returns the node's state.
func (c *Client) Status(ctx context.Context) (Status, error) {
	return request[Status](ctx, c, http.MethodGet, "status", nil, answerTimeout)
}

// Conflicts returns the held updates.
func (c *Client) Conflicts(ctx context.Context) (Conflicts, error) {
	return request[Conflicts](ctx, c, http.MethodGet, "conflicts", nil, answerTimeout)
}

// Flush waits until all that is queued under path is stable at home. An empty
// path means every export, and a zero timeout no limit.
func (c *Client) Flush(ctx context.Context, path string, timeout time.Duration) (Status, error) {
	return await[Status](ctx, c, "flush", optional("path", path), timeout)
}

// Leave returns once the node is out of its cluster. It then stops. A zero
// timeout means no limit.
func (c *Client) Leave(ctx context.Context, timeout time.Duration) (Departure, error) {
	return await[Departure](ctx, c, "cluster/leave", url.Values{}, timeout)
}

// Remove takes a member that is down out of the cluster.
func (c *Client) Remove(ctx context.Context, name string, force bool) (Status, error) {
	query := url.Values{"name": {name}, "force": {strconv.FormatBool(force)}}
	return request[Status](ctx, c, http.MethodPost, "cluster/remove", query, answerTimeout)
}

// await makes a call that the node itself gives up on after timeout.
func await[T any](ctx context.Context, c *Client, name string, query url.Values, timeout time.Duration) (T, error) {
	query.Set("timeout", timeout.String())
	if timeout > 0 {
		timeout += answerTimeout // let the node say what it was waiting for
	}
	return request[T](ctx, c, http.MethodPost, name, query, timeout)
}

// Disconnect begins a planned outage of one export, or of all if it is empty.
func (c *Client) Disconnect(ctx context.Context, export string) (Status, error) {
	return request[Status](ctx, c, http.MethodPost, "disconnect", optional("export", export), answerTimeout)
}

// Connect ends what Disconnect began.
func (c *Client) Connect(ctx context.Context, export string) (Status, error) {
	return request[Status](ctx, c, http.MethodPost, "connect", optional("export", export), answerTimeout)
}

func optional(name, value string) url.Values {
	if value == "" {
		return url.Values{}
	}
	return url.Values{name: {value}}
}

func request[T any](ctx context.Context, c *Client, method, name string, query url.Values, timeout time.Duration) (T, error) {
	var result T
	if timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}
	target := url.URL{Scheme: "http", Host: c.address, Path: "/v1/" + name, RawQuery: query.Encode()}
	req, err := http.NewRequestWithContext(ctx, method, target.String(), nil)
	if err != nil {
		return result, err
	}
	req.Header.Set("Authorization", "Bearer "+c.token)
	response, err := c.http.Do(req)
	if err != nil {
		return result, fmt.Errorf("the node at %s did not answer: %w", c.address, errors.Unwrap(err))
	}
	defer func() { _ = response.Body.Close() }()
	body := json.NewDecoder(io.LimitReader(response.Body, maxAnswerBytes))
	if response.StatusCode != http.StatusOK {
		var refusal failure
		if body.Decode(&refusal) != nil || refusal.Error == "" {
			return result, fmt.Errorf("the node at %s answered %s", c.address, response.Status)
		}
		return result, errors.New(refusal.Error)
	}
	if err := body.Decode(&result); err != nil {
		return result, fmt.Errorf("read the answer of the node at %s: %w", c.address, err)
	}
	return result, nil
}
