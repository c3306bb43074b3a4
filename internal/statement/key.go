package statement

import (
	"github.com/manx-proxy/manx/backends/cassandra"
	"github.com/manx-proxy/manx/internal/cql/cqltext"
	"github.com/manx-proxy/manx/internal/cql/frame"
	"github.com/manx-proxy/manx/internal/cql/ring"
)

// maxParsedText is the longest statement whose text is searched for its key.
const maxParsedText = 32 << 10

// keyRecipe says where each column of a partition key comes from. It is nil if that is not certain.
type keyRecipe []keyPart

// keyPart is a constant, or else the value of a marker.
type keyPart struct {
	constant []byte
	marker   int
}

func recipeFromMarkers(markers []int) (recipe keyRecipe) {
	for _, marker := range markers {
		recipe = append(recipe, keyPart{marker: marker})
	}
	return recipe
}

func recipeFromText(text string, s cqltext.Summary, t *cassandra.Topology) (recipe keyRecipe) {
	columns := t.PartitionKey(s.Keyspace, s.Table)
	if columns == nil || len(text) > maxParsedText {
		return nil
	}
	terms := cqltext.Terms(text)
	for _, column := range columns {
		term, found := terms[column.Name]
		part := keyPart{constant: term.Encode(column.Type), marker: term.Marker}
		hasValue := part.marker >= 0 || part.constant != nil
		if !found || !hasValue {
			return nil
		}
		recipe = append(recipe, part)
	}
	return recipe
}

// key returns the key as Cassandra hashes it, or nil if the values do not give it.
// A composite key is built in scratch.
func (k keyRecipe) key(values frame.Values, scratch *[]byte) (key []byte) {
	for _, part := range k {
		value := part.constant
		if value == nil {
			value = values.At(part.marker)
		}
		if value == nil || len(k) == 1 {
			return value
		}
		if key == nil {
			key = (*scratch)[:0]
		}
		key = ring.AppendComponent(key, value)
		*scratch = key
	}
	return key
}
