package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/nearside/nearside/internal/lab"
	"github.com/nearside/nearside/internal/wan"
)

// A cluster's peers have as many servers at home as they have nodes.
const (
	oneNode    peer = "1 node"
	threeNodes peer = "3 nodes"
)

func (p peer) nodes() int { return map[peer]int{oneNode: 1, threeNodes: 3}[p] }

// streams counts the pairs of a gateway and a server.
func (p peer) streams() int64 { return int64(p.nodes() * p.nodes()) }

// cluster is the nodes of one turn, and their servers.
type cluster struct {
	subnet  *lab.Subnet
	servers []*lab.Ganesha
	links   []*wan.Link
	options lab.ApplianceOptions
	nodes   []*lab.Appliance // those that run
	made    int
}

// onCluster runs measure on new nodes, which send nothing home unless flushed.
func onCluster(measure measurement) measurement {
	return func(ctx context.Context, r *rig, p peer, s shape) (_ float64, err error) {
		r.cluster = &cluster{options: lab.ApplianceOptions{
			Program: r.program, Dir: r.path("cluster"), CacheSize: 4096 * mebibyte, ValidityLag: 30 * time.Second, SyncLag: time.Hour,
		}}
		defer func() { err = errors.Join(err, r.cluster.close(err != nil)) }()
		if err := r.cluster.start(ctx, r, p.nodes()); err != nil {
			return 0, err
		}
		return measure(ctx, r, p, s)
	}
}

// start leaves it to close to undo whatever it got done.
func (c *cluster) start(ctx context.Context, r *rig, size int) (err error) {
	if c.subnet, err = lab.NewSubnet(); err != nil {
		return err
	}
	var homes []string
	var machines []*lab.Machine
	for range size {
		// Without their caches, the servers agree about the directory that they share.
		server, err := lab.StartGanesha(lab.GaneshaOptions{Dir: r.path("shared")})
		if err != nil {
			return err
		}
		link := wan.New(wan.Options{RoundTrip: r.roundTrip, BytesPerSecond: r.streamRate, RateForEachClient: true, Window: linkWindow})
		c.servers, c.links = append(c.servers, server), append(c.links, link)
		far, err := server.AcrossFrom(c.subnet, link)
		if err != nil {
			return err
		}
		machine, err := c.subnet.NewMachine()
		if err != nil {
			return err
		}
		homes, machines = append(homes, far.URL("")), append(machines, machine)
	}
	c.options.Home, c.options.MoreHomes = homes[0], homes[1:]
	if size > 1 {
		c.options.Founders = machines
	}
	for _, machine := range machines {
		if err := c.launch(machine); err != nil {
			return err
		}
	}
	if err := c.awaitWhole(ctx); err != nil {
		return err
	}
	return c.nodes[0].Flush()
}

func (c *cluster) launch(machine *lab.Machine) error {
	c.made++
	options := c.options
	options.Name, options.Machine = fmt.Sprint("node-", c.made), machine
	options.Dir += "/" + options.Name
	if err := os.MkdirAll(options.Dir, 0o755); err != nil {
		return err
	}
	node, err := lab.NewAppliance(options)
	if err == nil {
		err = node.Launch()
	}
	if err == nil {
		c.nodes = append(c.nodes, node)
	}
	return err
}

// awaitWhole returns once every node serves and all unsent data has its copies.
func (c *cluster) awaitWhole(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Minute)
	defer cancel()
	for _, node := range slices.Backward(c.nodes) {
		if err := node.AwaitServing(); err != nil {
			return err
		}
		for {
			status, err := node.NodeStatus()
			if err == nil && status.Whole(len(c.nodes)) {
				break
			}
			if err != nil || ctx.Err() != nil {
				return fmt.Errorf("%s says %+v: %w", node.Name(), status, errors.Join(err, ctx.Err()))
			}
			time.Sleep(20 * time.Millisecond)
		}
	}
	return nil
}

func (c *cluster) close(withLogs bool) (err error) {
	for _, node := range c.nodes {
		if stopErr := node.Stop(); stopErr != nil || withLogs {
			err = errors.Join(err, stopErr, fmt.Errorf("the log of %s:\n%s", node.Name(), node.Log()))
		}
	}
	for i, server := range c.servers {
		c.links[i].Close()
		server.Stop()
	}
	if c.subnet != nil {
		err = errors.Join(err, c.subnet.Close())
	}
	return errors.Join(err, os.RemoveAll(c.options.Dir))
}
