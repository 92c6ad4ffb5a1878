package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/nearside/nearside/appliance/internal/admin"
	"github.com/nearside/nearside/appliance/internal/config"
	"github.com/nearside/nearside/appliance/internal/datadir"
	"github.com/nearside/nearside/gateway"
	"github.com/nearside/nearside/internal/catalog"
)

var roleBits = map[config.Role]catalog.Roles{
	config.Application: catalog.Application,
	config.Gateway:     catalog.Gateway,
	config.Witness:     catalog.Witness,
}

func clusterOptions(cfg *config.Config) *gateway.ClusterOptions {
	cluster := cfg.Cluster
	if cluster == nil {
		return nil
	}
	return &gateway.ClusterOptions{
		Listen:         cluster.Listen,
		Peers:          cluster.Peers,
		Secret:         cluster.Secret,
		Roles:          rolesOf(cfg),
		Copies:         cluster.Copies,
		RefuseDegraded: cluster.TooFewNodes == config.Refuse,
		Agreed:         cfg.Agreed(),
	}
}

func rolesOf(cfg *config.Config) (roles catalog.Roles) {
	for role, bit := range roleBits {
		if cfg.Has(role) {
			roles |= bit
		}
	}
	return roles
}

func spellRoles(roles catalog.Roles) []string {
	names := []string{}
	for role, bit := range roleBits {
		if roles&bit != 0 {
			names = append(names, string(role))
		}
	}
	slices.Sort(names)
	return names
}

// startingStatus is all that a node knows before it has had a quorum.
func startingStatus(cfg *config.Config) admin.Status {
	self := admin.Member{Name: cfg.Name, Alive: true, Roles: spellRoles(rolesOf(cfg))}
	if cfg.Cluster != nil {
		self.Address = cfg.Cluster.Listen
	}
	return admin.Status{Name: cfg.Name, State: admin.Starting, Exports: []admin.ExportStatus{}, Members: []admin.Member{self}}
}

func (c *control) clusterStatus(o *opened) admin.Status {
	cat := o.gateway.Catalog()
	status := admin.Status{Name: c.config.Name, State: admin.Serving, Members: []admin.Member{}}
	for _, member := range cat.Roster() {
		status.Members = append(status.Members, admin.Member{
			Name:    member.Name,
			Alive:   member.Alive,
			Leader:  member.Leader,
			Address: member.Address,
			Roles:   spellRoles(member.Roles),
			Up:      member.Up,
			Leaving: member.Leaving,
		})
		if member.Node == cat.Self() && member.Leaving {
			status.State = admin.Leaving
		}
	}
	if o.tenure().Valid() != nil {
		status.State = admin.NoQuorum
	}
	if cluster := c.config.Cluster; cluster != nil && !c.config.Has(config.Witness) {
		r := o.gateway.Redundancy()
		status.Redundancy = &admin.Redundancy{
			Copies:     r.Copies,
			Nodes:      r.Nodes,
			FilesShort: r.FilesShort,
			Degraded:   r.Nodes < r.Copies || r.FilesShort > 0,
			Refusing:   r.Nodes < r.Copies && cluster.TooFewNodes == config.Refuse,
		}
	}
	return status
}

func (c *control) Leave(ctx context.Context) error {
	o := c.opened.Load()
	if o == nil {
		return admin.ErrStarting
	}
	if !c.leaving.TryLock() {
		return errors.New("the node is already leaving")
	}
	err := o.gateway.Leave(ctx)
	if err == nil {
		c.logger.Info("left the cluster")
		c.stop()
		return nil
	}
	defer c.leaving.Unlock()
	if errors.Is(err, context.DeadlineExceeded) {
		waiting := ""
		for _, export := range o.gateway.Exports() {
			if state := export.Status(); state.QueuedUpdates > 0 {
				waiting += "; " + describeBacklog(export.Path(), state)
			}
		}
		return fmt.Errorf("%s is still a member: %w%s", c.config.Name, errTimedOut, waiting)
	}
	return fmt.Errorf("%s is still a member: %w", c.config.Name, err)
}

func (c *control) Remove(ctx context.Context, name string, force bool) error {
	o := c.opened.Load()
	if o == nil {
		return admin.ErrStarting
	}
	var names []string
	for _, member := range o.gateway.Catalog().Roster() {
		names = append(names, member.Name)
	}
	switch {
	case !slices.Contains(names, name):
		return fmt.Errorf("the member %s is %w; the members are %s", name, admin.ErrNotFound, strings.Join(names, ", "))
	case name == c.config.Name:
		return fmt.Errorf(`%s is this node, which is not down; use "nearside cluster leave"`, name)
	}
	err := o.gateway.Remove(ctx, name, force)
	if errors.Is(err, gateway.ErrOnlyCopy) {
		return fmt.Errorf("%w. Start %s again if you can; --force gives that data up", err, name)
	}
	return err
}

// Recover makes a stopped node the only member of its cluster.
func Recover(cfg *config.Config, logger *slog.Logger) (err error) {
	if cfg.Cluster == nil {
		return errors.New("the configuration has no cluster section, so there is no cluster to recover")
	}
	served, err := datadir.ServedExports(cfg.DataDir)
	if err != nil {
		return err
	}
	if served == nil {
		return fmt.Errorf("no node has run on data_dir %s, so it has nothing to recover from", cfg.DataDir)
	}
	dir, err := datadir.Open(cfg.DataDir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, dir.Close()) }()
	return gateway.Recover(cfg.DataDir, logger)
}
