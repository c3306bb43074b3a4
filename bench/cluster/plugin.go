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

// buildPlugin returns the plugin's jar.
func buildPlugin(ctx context.Context, progress io.Writer) (string, error) {
	target, err := BuildJava(ctx, "plugin", plugin.Source, progress)
	return filepath.Join(target, "manx-feedback.jar"), err
}

// BuildJava runs a Maven project's default goal, once for each state of its source, and returns its target folder.
func BuildJava(ctx context.Context, name string, source fs.FS, progress io.Writer) (string, error) {
	digest := sha256.New()
	err := fs.WalkDir(source, ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		content, err := fs.ReadFile(source, path)
		fmt.Fprintf(digest, "%s\x00%s\x00", path, content)
		return err
	})
	if err != nil {
		return "", err
	}
	dir, err := cached(fmt.Sprintf("%s-%x", name, digest.Sum(nil)[:8]), func(dir string) error {
		fmt.Fprintf(progress, "Building %s with Maven (once)\n", name)
		if err := os.CopyFS(dir, source); err != nil {
			return err
		}
		return maven(ctx, dir, progress, "-Dmaven.test.skip")
	})
	return filepath.Join(dir, "target"), err
}
