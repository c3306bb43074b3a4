package harness

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/atomic"
	"golang.org/x/sync/errgroup"

	"github.com/manx-proxy/manx/internal/support/pause"
)

// watchesAtOnce is how many watches are opened or checked at a time.
const watchesAtOnce = 16

// watches are those that a fleet holds during a turn.
type watches struct {
	store     *etcdStore
	all       []*watch
	stop      context.CancelFunc
	following sync.WaitGroup
}

// watch follows one key. Each put raises the key's version by one, which shows a lost or repeated event.
type watch struct {
	key string
	// carrier is the stream or connection that the watch has to itself, if any.
	carrier         io.Closer
	version, events atomic.Int64
	err             atomic.Error
}

// holdWatches returns once etcd has confirmed all of a fleet's watches. No row may be written meanwhile.
func (s *stage) holdWatches(ctx context.Context, f *fleet) error {
	if s.plan.Watches == 0 {
		return nil
	}
	ctx, stop := context.WithCancel(ctx)
	f.watches = &watches{store: s.etcd, stop: stop}
	var opening errgroup.Group
	opening.SetLimit(watchesAtOnce)
	for _, c := range f.clients {
		for n := 0; n < s.plan.Watches && ctx.Err() == nil; n++ {
			key, _ := s.rows.row(n % s.rows.keys)
			w := &watch{key: key}
			f.watches.all = append(f.watches.all, w)
			opening.Go(func() error {
				err := f.watches.open(ctx, w, c.(*etcdClient), s.plan.WatchLayout)
				if err != nil {
					stop()
					return fmt.Errorf("opening watch %d: %w", n+1, err)
				}
				return nil
			})
		}
	}
	return cmp.Or(opening.Wait(), ctx.Err())
}

func (ws *watches) open(ctx context.Context, w *watch, c *etcdClient, layout string) error {
	version, err := ws.store.versionOf(ctx, w.key)
	if err != nil {
		return err
	}
	w.version.Store(version)
	watcher := c.Watcher
	switch layout {
	case "stream-each":
		watcher = clientv3.NewWatcher(c.Client)
		w.carrier = watcher
	case "connection-each":
		own, err := connectEtcd(c.config, c.config.Endpoints...)
		if err != nil {
			return err
		}
		watcher = own.Watcher
		w.carrier = own
	}
	giveUp := time.AfterFunc(etcdTimeout, ws.stop)
	defer giveUp.Stop()
	replies := watcher.Watch(ctx, w.key, clientv3.WithCreatedNotify())
	if first := <-replies; !first.Created || first.Err() != nil {
		return cmp.Or(first.Err(), errors.New("it was not confirmed"))
	}
	ws.following.Go(func() { w.err.Store(w.follow(replies)) })
	return nil
}

// follow returns why the watch is of no more use.
func (w *watch) follow(replies clientv3.WatchChan) error {
	for reply := range replies {
		if err := reply.Err(); err != nil {
			return err
		}
		for _, event := range reply.Events {
			if last := w.version.Load(); event.Kv.Version != last+1 {
				return fmt.Errorf("version %d came after version %d", event.Kv.Version, last)
			}
			w.events.Inc()
			w.version.Inc()
		}
	}
	return errors.New("it ended")
}

// check waits until each watch has seen its key's latest version, and returns how many events all have got.
func (ws *watches) check(ctx context.Context) (events int, err error) {
	checks, checking := errgroup.WithContext(ctx)
	checks.SetLimit(watchesAtOnce)
	for _, w := range ws.all {
		checks.Go(func() error {
			latest, err := ws.store.versionOf(checking, w.key)
			if err == nil {
				err = w.await(checking, latest)
			}
			if err != nil {
				return fmt.Errorf("%s: %w", w.key, err)
			}
			return nil
		})
	}
	err = checks.Wait()
	for _, w := range ws.all {
		events += int(w.events.Load())
	}
	return events, err
}

func (w *watch) await(ctx context.Context, version int64) error {
	ctx, cancel := context.WithTimeout(ctx, etcdTimeout)
	defer cancel()
	for w.err.Load() == nil && w.version.Load() < version {
		if !pause.For(ctx, 10*time.Millisecond) {
			return fmt.Errorf("version %d never came", w.version.Load()+1)
		}
	}
	return w.err.Load()
}

func (ws *watches) close() {
	ws.stop()
	for _, w := range ws.all {
		if w.carrier != nil {
			_ = w.carrier.Close()
		}
	}
	ws.following.Wait()
}

// versionOf returns how often a key has been written.
func (e *etcdStore) versionOf(ctx context.Context, key string) (int64, error) {
	reply, err := e.do(ctx, clientv3.OpGet(key))
	if err != nil || len(reply.Get().Kvs) == 0 {
		return 0, err
	}
	return reply.Get().Kvs[0].Version, nil
}
