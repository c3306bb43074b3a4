package harness

import (
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"go.uber.org/atomic"
	"golang.org/x/term"

	"github.com/manx-proxy/manx/bench/load"
)

const clearLine = "\r\x1b[K"

// meter shows how a turn gets on: each second on a terminal, and elsewhere when it ends.
type meter struct {
	out          io.Writer
	label        string
	done, failed atomic.Int64
	stopped      chan struct{}
	showing      sync.WaitGroup
}

func startMeter(out io.Writer, label string) *meter {
	m := &meter{out: out, label: label, stopped: make(chan struct{})}
	if file, ok := out.(*os.File); ok && term.IsTerminal(int(file.Fd())) {
		m.showing.Go(m.show)
	}
	return m
}

func (m *meter) show() {
	defer fmt.Fprint(m.out, clearLine)
	for seconds := 0; ; seconds++ {
		fmt.Fprintf(m.out, "%s%s: %d s, %d done, %d failed",
			clearLine, m.label, seconds, m.done.Load(), m.failed.Load())
		select {
		case <-m.stopped:
			return
		case <-time.After(time.Second):
		}
	}
}

func (m *meter) count(err error) error {
	m.done.Inc()
	if err != nil {
		m.failed.Inc()
	}
	return err
}

func (m *meter) stop(result *load.Result) {
	close(m.stopped)
	m.showing.Wait()
	var tail string
	if p99 := latency(result, 99); p99.isFinite() {
		tail = ", p99 " + format(p99) + " ms"
	}
	fmt.Fprintf(m.out, "%s: %.0f/s%s, %d failed\n", m.label, result.PerSecond(), tail, m.failed.Load())
}
