package cql

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/manx-proxy/manx/backends/cassandra"
	"github.com/manx-proxy/manx/internal/frame"
	"github.com/manx-proxy/manx/proxy"
)

// maxReprepares ends the loop with a node that forgets as fast as it learns.
// It is this high because a batch needs one for each of its distinct statements.
const maxReprepares = 100

var (
	errRevised = errors.New("the statement's columns have changed")
	errOtherID = errors.New("the node gives the statement another id")
)

// reprepares lets all requests that miss a statement on a node share one PREPARE.
type reprepares struct{ singleflight.Group }

// lesson is a statement's latest PREPARE by the sidecar itself.
type lesson struct {
	replica *proxy.Replica
	at      time.Time
}

// reprepare teaches the attempt's own node the statement that it lacks, and sends the request to it
// again. It reports false if only the client can help.
func (r *request) reprepare(a proxy.Attempt, unprepared *frame.Error) bool {
	server := r.client.server
	s := server.statements.get(r.frame.Version(), unprepared.UnpreparedID())
	round := r.reprepares.Inc()
	if s == nil || round > maxReprepares {
		return false
	}
	go func() {
		_, err, _ := server.reprepares.Do(a.Replica().Address()+s.id, func() (any, error) {
			if last := s.lastTaught.Load(); round == 1 && last != nil && last.replica == a.Replica() && time.Since(last.at) < r.Timeout {
				return nil, nil // the request may have been under way when the node was taught
			}
			return nil, server.prepareOn(a.Replica(), s, r.session.Profile())
		})
		switch {
		case errors.Is(err, errRevised), !r.client.known.isCurrent(s):
			a.End(s.askToPrepare(), nil)
		case err == nil:
			r.Send(a, nil)
		default:
			// Another node may know it. If none does, the client prepares again and sees why.
			a.End(proxy.Result{Outcome: proxy.Declined, Reply: s.askToPrepare().Reply}, nil)
		}
	}()
	return true
}

func (s *Server) prepareOn(replica *proxy.Replica, st *statement, profile cassandra.Profile) error {
	if st.preparedIn == "" || s.config.Cluster.Topology().HasKeyspace(st.preparedIn) {
		profile.Keyspace = st.preparedIn // once that is dropped, only a statement that names its own can work
	}
	session, err := s.config.Cluster.Session(profile)
	if err != nil {
		return err
	}
	defer session.Release()
	ctx, cancel := context.WithTimeout(context.Background(), s.config.RequestTimeout/2)
	defer cancel()
	reply, err := session.Ask(ctx, replica, frame.Prepare(st.version, st.text))
	if err != nil {
		return err
	}
	prepared, err := frame.ParsePrepared(reply)
	if err != nil {
		return err
	}
	if string(prepared.ID) != st.id[1:] {
		return errOtherID
	}
	if shapeOf(prepared) != st.shape && st.revise() {
		return errRevised
	}
	st.lastTaught.Store(&lesson{replica, time.Now()})
	return nil
}
