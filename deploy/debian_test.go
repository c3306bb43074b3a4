package deploy

import (
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/manx-proxy/manx/internal/sidecar/config"
)

func TestEveryCommentedSettingOfThePackageIsValid(t *testing.T) {
	uncommented := regexp.MustCompile(`(?m)^#([a-z])`).ReplaceAllString(read("debian/manx.yaml"), "$1")
	file := filepath.Join(t.TempDir(), "manx.yaml")
	if err := os.WriteFile(file, []byte(uncommented), 0o600); err != nil {
		t.Fatal(err)
	}
	var commandLine struct {
		config.Sources
		config.Settings
		LogFormat string `default:"json" enum:"text,json"`
	}
	if _, err := config.Parse(&commandLine, []string{"--config", file}); err != nil {
		t.Fatal(err)
	}
	if commandLine.Zones.Rack == "" || commandLine.LogFormat != "text" {
		t.Errorf("the settings were not read: %+v", commandLine)
	}
}
