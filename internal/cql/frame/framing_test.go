package frame

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
)

// The integration tests check these encodings against Cassandra and the drivers.
var framings = []Framing{{V4, Uncompressed}, {V4, LZ4}, {V4, Snappy}, {V5, Uncompressed}, {V5, LZ4}}

func (f Framing) reader(encoded []byte, limit int) *Reader {
	r := NewReader(bytes.NewReader(encoded), limit)
	r.SetFraming(f)
	return r
}

func (f Framing) encode(frames ...Frame) []byte {
	if f.IsPlain() {
		return slices.Concat(frames...)
	}
	return f.Append(nil, slices.Concat(frames...))
}

func TestFramesOfEverySizeSurviveEveryFraming(t *testing.T) {
	noise := make([]byte, 3*maxPayload)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	const fillsSegment = maxPayload - HeaderSize
	sizes := []int{0, 1, 300, 70_000, 70_000, fillsSegment, fillsSegment + 1, fillsSegment + maxPayload, len(noise), 5}
	for _, framing := range framings {
		var frames []Frame
		for _, size := range sizes {
			noisy := New(framing.Version, OpQuery).Raw(noise[:size]).Frame()
			zeros := New(framing.Version, OpQuery).Raw(make([]byte, size)).Frame()
			frames = append(frames, noisy, zeros)
		}
		encoded := framing.encode(frames...)
		plain := len(slices.Concat(frames...))
		if framing.Compression != Uncompressed && len(encoded) > plain*6/10 {
			t.Errorf("%v: %d bytes, half of them zeros, became %d", framing, plain, len(encoded))
		}
		r := NewReader(&dribble{encoded, rand.New(rand.NewPCG(1, 0))}, MaxBody)
		r.SetFraming(framing)
		for i, want := range frames {
			if got, err := r.Next(); !bytes.Equal(got, want) {
				t.Fatalf("%v: frame %d differs (%v)", framing, i, err)
			}
		}
	}
}

func TestEveryFlippedBitOfASegmentIsNoticed(t *testing.T) {
	for _, framing := range framings[3:] {
		encoded := framing.encode(New(V5, OpQuery).Raw(make([]byte, 300)).Frame())
		for bit := range 8 * len(encoded) {
			damaged := slices.Clone(encoded)
			damaged[bit/8] ^= 1 << (bit % 8)
			_, err := framing.reader(damaged, MaxBody).Next()
			if bad, ok := errors.AsType[*BadFrameError](err); !ok || !bad.Fatal {
				t.Fatalf("%v, bit %d: got %v", framing, bit, err)
			}
		}
	}
}

func TestInflatedSizeIsCheckedBeforeAllocating(t *testing.T) {
	const limit = 16 << 20
	for _, c := range []struct {
		compression Compression
		body        Builder
		tooBig      bool
	}{
		{LZ4, Builder{}.Int(1 << 30).Byte(0), true},
		{LZ4, Builder{}.Int(limit).Byte(0), false}, // one byte cannot hold that much
		{LZ4, Builder{}.Int(-1), false},
		{LZ4, Builder{}.Int(5).Byte(0x10).Byte('x'), false},
		{Snappy, Builder{0x80, 0x80, 0x80, 0x80, 0x04}, true},
		{Snappy, Builder{0x80, 0x80, 0x80, 0x08}, false},
		{Snappy, Builder{}, false},
	} {
		next := Query(V4, "next")
		compressed := New(V4, OpQuery).Flag(Compressed).Raw(c.body).Frame()
		r := Framing{V4, c.compression}.reader(slices.Concat(compressed, next), limit)
		var err error
		grew := bytesAllocatedBy(func() { _, err = r.Next() })
		bad, ok := errors.AsType[*BadFrameError](err)
		if !ok || bad.Fatal || bad.TooBig != c.tooBig || grew > 1<<20 {
			t.Errorf("%s %x: got %v after allocating %d bytes", c.compression, c.body, err, grew)
		}
		if got, _ := r.Next(); !bytes.Equal(got, next) {
			t.Errorf("%s %x: the next frame is lost", c.compression, c.body)
		}
	}
}

func TestSchemaEventForEachVersion(t *testing.T) {
	function := SchemaChanged{"CREATED", "FUNCTION", "ks", "f", []string{"int"}}
	if got, ok := ParseSchemaEvent(function.Frame(V5)); !ok || got.Name != "f" || len(got.Arguments) != 1 {
		t.Errorf("v5 hears %+v", got)
	}
	if got, ok := ParseSchemaEvent(function.Frame(V3)); !ok || got.Target != "KEYSPACE" || got.Change != "UPDATED" {
		t.Errorf("v3 hears %+v", got)
	}
}

func FuzzFrames(f *testing.F) {
	for i, framing := range framings {
		v := framing.Version
		batch := New(v, OpBatch).Flag(HasPayload).Short(1).Text("k").Value(nil).
			Byte(0).Short(1).Byte(batchedID).Text("id").Short(0).Params(One).Frame()
		rows := New(v|Response, OpResult).Int(int(Rows)).Int(0).Int(1).
			Text("k").Text("t").Text("c").Short(mapType).Short(9).Short(9).Int(1).Int(-1).Frame()
		prepared := New(v|Response, OpResult).Int(int(Prepared)).Text("id").
			Int(0).Int(0).Int(1).Short(0).Int(4).Int(0).Frame()
		query := Query(v, string(make([]byte, 300)))
		unprepared := NewUnprepared([]byte("id")).Frame(v)
		f.Add(byte(i), framing.encode(query, Prepare(v, "q"), batch, rows, prepared, unprepared))
	}
	f.Fuzz(func(t *testing.T, framing byte, input []byte) {
		const limit = 1 << 16
		r := framings[int(framing)%len(framings)].reader(input, limit)
		for {
			frame, err := r.Next()
			if bad, ok := errors.AsType[*BadFrameError](err); ok && !bad.Fatal {
				continue
			}
			if err != nil {
				return
			}
			if len(frame) != HeaderSize+frame.declaredSize() || frame.declaredSize() > limit {
				t.Fatalf("a frame of %d bytes declares %d", len(frame), frame.declaredSize())
			}
			decodeEveryWay(t, frame)
		}
	})
}

func decodeEveryWay(t *testing.T, f Frame) {
	_, _ = ParsePrepared(f)
	_, _ = ParseRows(f)
	ParseSchemaEvent(f)
	f.Width()
	slices.Clone(f).TakePayload("k", nil)
	request, err := ParseRequest(f)
	if err != nil || f.IsResponse() || f.Version() < V4 {
		return
	}
	for s := range request.Batch() {
		s.Values.At(1)
	}
	if asked, added := f.WithPayload(nil, "manx", []byte{1}); added {
		if again, err := ParseRequest(asked); err != nil || !bytes.Equal(again.Values.At(0), request.Values.At(0)) {
			t.Fatalf("%q became %q", f, asked)
		}
	}
}
