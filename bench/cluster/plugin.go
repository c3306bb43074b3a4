package cluster

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/manx-proxy/manx/plugin"
)

// buildPlugin returns the feedback plugin's jar, which is built once for each state of its source.
func buildPlugin(ctx context.Context, progress io.Writer) (string, error) {
	digest := sha256.New()
	err := fs.WalkDir(plugin.Source, ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		content, err := plugin.Source.ReadFile(path)
		fmt.Fprintf(digest, "%s\x00%s\x00", path, content)
		return err
	})
	if err != nil {
		return "", err
	}
	dir, err := cached(fmt.Sprintf("plugin-%x", digest.Sum(nil)[:8]), func(dir string) error {
		fmt.Fprintln(progress, "Building the feedback plugin (once; --no-plugin does without)")
		if err := os.CopyFS(dir, plugin.Source); err != nil {
			return err
		}
		return maven(ctx, dir, progress, "package", "-Dmaven.test.skip")
	})
	return filepath.Join(dir, "target", "manx-feedback.jar"), err
}
