package spread

import (
	"context"

	"github.com/nearside/nearside/internal/catalog"
)

// catalogMembers is members as the catalog knows them.
type catalogMembers struct{ catalog *catalog.Catalog }

func (m catalogMembers) gateways() (map[catalog.TenureID]string, <-chan struct{}) {
	view, names := m.catalog.LastView(), map[catalog.TenureID]string{}
	for _, member := range view.Members {
		if member.Up && member.Roles&catalog.Gateway != 0 && member.Node != m.catalog.Self() {
			names[member.TenureID] = member.Name
		}
	}
	return names, view.Changed
}

func (m catalogMembers) live(id catalog.TenureID) bool { return m.catalog.LastView().Live(id) }

func (m catalogMembers) own() catalog.TenureID { return m.catalog.Tenure().TenureID }

func (m catalogMembers) valid(id catalog.TenureID) error {
	if tenure := m.catalog.Tenure(); tenure.TenureID == id {
		return tenure.Valid()
	}
	return errOtherTenure
}

func (m catalogMembers) confirm(ctx context.Context) error {
	if err := m.catalog.Tenure().Confirm(ctx); err != nil {
		return err
	}
	_, err := m.catalog.View()
	return err
}
