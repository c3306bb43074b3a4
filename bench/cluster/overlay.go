package cluster

import (
	"fmt"

	"go.yaml.in/yaml/v3"
)

// overlay lays one YAML mapping over another. Appending would not do: Cassandra refuses a key that comes twice.
func overlay(base, over string) (string, error) {
	var lower, upper map[string]any
	if err := yaml.Unmarshal([]byte(base), &lower); err != nil {
		return "", err
	}
	if err := yaml.Unmarshal([]byte(over), &upper); err != nil {
		return "", fmt.Errorf("the settings for cassandra.yaml: %w", err)
	}
	merge(lower, upper)
	merged, err := yaml.Marshal(lower)
	return string(merged), err
}

func merge(lower, upper map[string]any) {
	for key, value := range upper {
		below, belowIsMapping := lower[key].(map[string]any)
		above, aboveIsMapping := value.(map[string]any)
		if belowIsMapping && aboveIsMapping {
			merge(below, above)
		} else {
			lower[key] = value
		}
	}
}
