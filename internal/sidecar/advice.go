package sidecar

import (
	"context"
	"fmt"

	"github.com/manx-proxy/manx/internal/support/secrets"
	"github.com/manx-proxy/manx/optimizer"
)

func (s *sidecar) prepareAdvice(context.Context) (err error) {
	if s.Leaders.Optimizer == "" {
		return nil
	}
	s.optimizer = &optimizer.Client{
		URL:      s.Leaders.Optimizer,
		Location: s.Leaders.Location,
		Backends: s.advised,
		Log:      s.log,
	}
	s.optimizer.Token, err = secrets.Text(s.log, s.Leaders.Token, s.Leaders.TokenFile)
	if err != nil {
		return fmt.Errorf("%w; check --optimizer-token-file", err)
	}
	return nil
}

func (s *sidecar) syncAdvice(ctx context.Context) error {
	if s.optimizer == nil {
		return nil
	}
	if s.optimizer.Location == "" {
		s.optimizer.Location = s.Cluster.Topology().DataCenter()
	}
	if s.Settings.KeyValue.AdaptiveQuorums {
		s.optimizer.Table = s.table.Load()
	}
	s.inBackground(func() { s.optimizer.Run(ctx) })
	return nil
}
