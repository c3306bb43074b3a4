package frame

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"
)

// dribble hands out its bytes in pieces of random size.
type dribble struct {
	data   []byte
	random *rand.Rand
}

func (d *dribble) Read(p []byte) (int, error) {
	if len(d.data) == 0 {
		return 0, io.EOF
	}
	size := 1 + d.random.IntN(1<<d.random.IntN(20))
	n := copy(p, d.data[:min(len(d.data), size)])
	d.data = d.data[n:]
	return n, nil
}

func TestReaderFindsEveryFrameHoweverTheBytesArrive(t *testing.T) {
	const limit = 400 << 10
	for seed := range uint64(30) {
		random := rand.New(rand.NewPCG(seed, 0))
		var frames []Frame
		for i := range 40 {
			size := random.IntN(1 << random.IntN(21))
			f := New(V4, OpQuery).Raw(bytes.Repeat([]byte{byte(i)}, size)).Frame()
			f.SetStream(int16(i))
			frames = append(frames, f)
		}
		r := NewReader(&dribble{slices.Concat(frames...), random}, limit)
		for i, want := range frames {
			got, err := r.Next()
			if len(want)-HeaderSize > limit {
				bad, ok := errors.AsType[*BadFrameError](err)
				if !ok || !bad.TooBig || bad.Stream != int16(i) {
					t.Fatalf("seed %d: oversized frame %d gave %v", seed, i, err)
				}
			} else if !bytes.Equal(got, want) {
				t.Fatalf("seed %d: frame %d differs (%v)", seed, i, err)
			}
		}
		if _, err := r.Next(); !errors.Is(err, io.EOF) {
			t.Fatalf("seed %d: got %v at the end", seed, err)
		}
	}
}

func bytesAllocatedBy(do func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	do()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

func TestDeclaredSizeAllocatesNothing(t *testing.T) {
	header := Builder{4, 0, 0, 0, byte(OpQuery)}.Int(MaxBody)
	var err error
	grew := bytesAllocatedBy(func() { _, err = NewReader(bytes.NewReader(header), MaxBody).Next() })
	if err == nil || grew > 1<<20 {
		t.Errorf("a bare header cost %d bytes and gave %v", grew, err)
	}
}

func TestParseRequestWalksEveryField(t *testing.T) {
	const flags = withValues | withPageSize | withPagingState | withSerialConsistency | withTimestamp
	f := New(V4, OpExecute).Flag(HasPayload | Tracing).Short(1).Text("app").Value([]byte("x")).
		ShortBytes([]byte("id")).Short(int(LocalQuorum)).Byte(flags).
		Short(3).Value([]byte{}).Int(-2).Value([]byte("v")).
		Int(100).Value([]byte("page")).Short(int(Serial)).Int(0).Int(1).Frame()
	r, err := ParseRequest(f)
	if err != nil || string(r.ID) != "id" || r.Consistency != LocalQuorum {
		t.Fatalf("got %+v, %v", r, err)
	}
	if r.Values.At(0) == nil || r.Values.At(1) != nil || string(r.Values.At(2)) != "v" {
		t.Errorf("the empty, unset and plain values are %q, %q, %q", r.Values.At(0), r.Values.At(1), r.Values.At(2))
	}
	for size := HeaderSize; size < len(f); size++ {
		if _, err := ParseRequest(f[:size]); err == nil {
			t.Errorf("the first %d bytes pass for a request", size)
		}
	}
}

func TestAskForColumnsClearsOnlyThatFlag(t *testing.T) {
	for _, v := range []Version{V4, V5} {
		query := func(flags int) Frame {
			return New(v, OpQuery).LongText("q").Short(1).ParamFlags(flags).Int(7).Frame()
		}
		f := query(skipMetadata | withPageSize)
		r, err := ParseRequest(f)
		r.AskForColumns()
		if err != nil || !bytes.Equal(f, query(withPageSize)) {
			t.Errorf("v%d: got %q, %v", v, f, err)
		}
	}
}

func TestWithTextKeepsAllElse(t *testing.T) {
	query := func(text string) Frame {
		withPayload := New(V4, OpQuery).Flag(HasPayload).Short(1).Text("k").Value(nil)
		return withPayload.LongText(text).Params(All, []byte("v")).Frame()
	}
	got := query("old").WithText("much newer")
	if want := query("much newer"); !bytes.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestPayloadEntryComesAndGoesWithoutATrace(t *testing.T) {
	plain := New(V4, OpQuery).Flag(Tracing).LongText("q").Params(One).Frame()
	withOwn := New(V4, OpQuery).Flag(HasPayload).Short(1).Text("app").Value(nil).LongText("q").Params(One).Frame()
	for _, original := range []Frame{plain, withOwn} {
		asked, added := original.WithPayload(nil, "key", []byte("value"))
		if r, err := ParseRequest(asked); !added || err != nil || string(r.Text) != "q" {
			t.Fatalf("%q became %q", original, asked)
		}
		if again, added := asked.WithPayload(nil, "key", nil); added || !bytes.Equal(again, asked) {
			t.Errorf("a key that was taken has been overwritten: %q", again)
		}
		rest, value := asked.TakePayload("key", make([]byte, 9))
		if !bytes.Equal(rest, original) || string(value) != "value" {
			t.Errorf("got %q and %q, want %q", rest, value, original)
		}
	}
}

func TestTakePayloadKeepsTheRestOfAReply(t *testing.T) {
	reply := func(keys ...string) Frame {
		b := New(V4|Response, OpResult).Flag(Tracing | HasWarnings).Raw(bytes.Repeat([]byte{7}, 16)).Strings("careful")
		if len(keys) > 0 {
			b = b.Flag(HasPayload).Short(len(keys))
		}
		for _, key := range keys {
			b = b.Text(key).Value([]byte(key))
		}
		return b.Int(int(Void)).Frame()
	}
	for _, c := range []struct{ before, after Frame }{
		{reply("key"), reply()},
		{reply("a", "key", "z"), reply("a", "z")},
		{reply("a"), reply("a")},
		{reply(), reply()},
	} {
		if rest, _ := c.before.TakePayload("key", nil); !bytes.Equal(rest, c.after) {
			t.Errorf("got %q, want %q", rest, c.after)
		}
	}
}

func TestErrorBehindTracingAndWarnings(t *testing.T) {
	f := New(V4|Response, OpError).Flag(Tracing | HasWarnings).Raw(make([]byte, 16)).Strings("careful").
		Raw(NewUnprepared([]byte("id")).Frame(V4)[HeaderSize:]).Frame()
	if err := f.Err(); err.Code != Unprepared || string(err.UnpreparedID()) != "id" {
		t.Errorf("got %+v", err)
	}
}

func TestOverlongMessageStaysWellFormed(t *testing.T) {
	err := NewWriteTimeout(strings.Repeat("é", 40_000), One, SimpleWrite, V4).Frame(V4).Err()
	if len(err.Message) != 65534 || !bytes.HasSuffix(err.Detail, []byte("SIMPLE")) {
		t.Errorf("got a message of %d bytes and detail %q", len(err.Message), err.Detail)
	}
}
