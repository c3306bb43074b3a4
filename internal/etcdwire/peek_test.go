package etcdwire

import (
	"math/rand/v2"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/server/v3/etcdserver/txn"
	"google.golang.org/protobuf/proto"
)

func encode(t testing.TB, m proto.Message) Message {
	encoded, err := proto.Marshal(m)
	if err != nil {
		t.Fatal(err)
	}
	return encoded
}

func randomTxn(random *rand.Rand, depth int) *pb.TxnRequest {
	branch := func() (operations []*pb.RequestOp) {
		for range random.IntN(3) {
			operation := &pb.RequestOp{}
			kind := random.IntN(12)
			switch {
			case kind == 0:
				operation.Request = &pb.RequestOp_RequestPut{RequestPut: &pb.PutRequest{}}
			case kind == 1:
				operation.Request = &pb.RequestOp_RequestDeleteRange{RequestDeleteRange: &pb.DeleteRangeRequest{}}
			case kind == 2 && depth > 0:
				operation.Request = &pb.RequestOp_RequestTxn{RequestTxn: randomTxn(random, depth-1)}
			case kind > 3:
				read := &pb.RangeRequest{Key: make([]byte, random.IntN(3)), Serializable: random.IntN(3) > 0}
				operation.Request = &pb.RequestOp_RequestRange{RequestRange: read}
			}
			operations = append(operations, operation)
		}
		return operations
	}
	return &pb.TxnRequest{Compare: []*pb.Compare{{Key: []byte("k")}}, Success: branch(), Failure: branch()}
}

func TestTxnIsReadAsEtcdReadsIt(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 2000 {
		request := randomTxn(random, 2)
		onlyReads, isSerializable := encode(t, request).ReadTxn()
		if onlyReads != txn.IsTxnReadonly(request) || isSerializable != txn.IsTxnSerializable(request) {
			t.Fatalf("%v: it only reads: %v; it is serializable: %v", request, onlyReads, isSerializable)
		}
	}
}

// FuzzWriteIsNeverTakenForARead matters because a read may be sent twice.
func FuzzWriteIsNeverTakenForARead(f *testing.F) {
	read := encode(f, &pb.RequestOp{Request: &pb.RequestOp_RequestRange{RequestRange: &pb.RangeRequest{}}})
	put := encode(f, &pb.RequestOp{Request: &pb.RequestOp_RequestPut{RequestPut: &pb.PutRequest{}}})
	// Of two alternatives in one operation, the later wins.
	f.Add(append(append([]byte{0x12, byte(len(read) + len(put))}, read...), put...))
	f.Add([]byte(encode(f, randomTxn(rand.New(rand.NewPCG(1, 2)), 2))))
	f.Fuzz(func(t *testing.T, encoded []byte) {
		var request pb.TxnRequest
		onlyReads, _ := Message(encoded).ReadTxn()
		if onlyReads && proto.Unmarshal(encoded, &request) == nil && !txn.IsTxnReadonly(&request) {
			t.Errorf("%v is taken for a read", &request)
		}
	})
}

func TestFlagsAndHeaderAreFound(t *testing.T) {
	for _, isSet := range []bool{false, true} {
		if encode(t, &pb.RangeRequest{Key: []byte{0x38, 1}, Serializable: isSet}).IsSerializableRange() != isSet {
			t.Errorf("serializable is not %v", isSet)
		}
	}
	reply := &pb.RangeResponse{Header: &pb.ResponseHeader{ClusterId: 1 << 63, MemberId: 2, Revision: 3, RaftTerm: 4}}
	if got := encode(t, reply).GetHeader(); got.ClusterId != 1<<63 || got.RaftTerm != 4 {
		t.Errorf("got %v", got)
	}
}
