package config

import "testing"

func TestAddressesThatLeadToTheEtcdPort(t *testing.T) {
	for _, c := range []struct {
		bind, address string
		want          bool
	}{
		{"127.0.0.1:2379", "127.0.0.1:2379", true},
		{"127.0.0.1:2379", "LOCALHOST:2379", true},
		{"localhost:2379", "127.0.0.1:2379", true},
		{"127.0.0.1:2379", "0.0.0.0:2379", true},
		{":2379", "127.0.0.2:2379", true},
		{"[::]:2379", "[::1]:2379", true},
		{"sidecar:2379", "sidecar:2379", true},
		{"127.0.0.1:2379", "127.0.0.1:2380", false},
		{"127.0.0.1:2379", "127.0.0.2:2379", false},
		{":2379", "etcd:2379", false},
		{"", "127.0.0.1:2379", false},
	} {
		if got := (&EtcdFront{Bind: c.bind}).IsAt(c.address); got != c.want {
			t.Errorf("%q leads to %q: got %v", c.address, c.bind, got)
		}
	}
}
