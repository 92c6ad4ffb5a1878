package admin

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"strconv"

	"github.com/nearside/nearside/appliance/internal/human"
)

// ErrStarting is a Node's error for all but Status until it has its cluster.
var ErrStarting = errors.New("the node is still waiting for a majority of its cluster; its log says for whom")

// State says whether a node takes calls from hosts.
type State string

// The states of a node.
const (
	Starting State = "starting" // it has not had a quorum yet
	Serving  State = "serving"
	NoQuorum State = "no-quorum" // it has lost its lease
	Leaving  State = "leaving"
)

// Member is a node of the cluster.
type Member struct {
	Name    string   `json:"name"`
	Alive   bool     `json:"alive"` // this node hears from it
	Leader  bool     `json:"leader"`
	Address string   `json:"address"`
	Roles   []string `json:"roles"`
	Up      bool     `json:"up"` // the cluster gives it work
	Leaving bool     `json:"leaving"`
}

// Redundancy says how well the data that home lacks is protected.
type Redundancy struct {
	Copies     int  `json:"copies"`      // wanted
	Nodes      int  `json:"nodes"`       // that are up and can hold one
	FilesShort int  `json:"files_short"` // of this node's dirty files, those with too few
	Degraded   bool `json:"degraded"`    // there are too few nodes or copies
	Refusing   bool `json:"refusing"`    // writes, for lack of nodes
}

// Departure is the answer to a leave.
type Departure struct {
	Left string `json:"left"` // the node's name
}

func (s *server) leave(ctx context.Context, query url.Values) (any, error) {
	ctx, cancel, err := withTimeout(ctx, query)
	if err != nil {
		return nil, err
	}
	defer cancel()
	name := s.node.Status().Name
	if err := s.node.Leave(ctx); err != nil {
		return nil, s.explainStop(err)
	}
	return Departure{Left: human.Text(name)}, nil
}

func (s *server) remove(ctx context.Context, query url.Values) (any, error) {
	force, err := strconv.ParseBool(query.Get("force"))
	if !query.Has("name") || query.Has("force") && err != nil {
		return nil, fmt.Errorf("%w: name is required, and force is true or false", errBadRequest)
	}
	ctx, cancel := context.WithTimeout(ctx, removeTimeout)
	defer cancel()
	if err := s.node.Remove(ctx, query.Get("name"), force); err != nil {
		return nil, err
	}
	return s.status(ctx, nil)
}
