package spread

import "context"

type cluster struct{}

func joinCluster(*Home, Options) *cluster { return nil }

func (*cluster) watch(context.Context) {}
