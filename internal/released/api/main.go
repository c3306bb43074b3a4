// Api fails if the exported Go API of a release is gone or changed. Run it from the root of a clone:
//
//	go run -C internal/released/api .
//
// It is a module of its own, so that users of manx do not depend on apidiff.
package main

import (
	"context"
	"errors"
	"fmt"
	"go/types"
	"os"
	"os/exec"
	"path/filepath"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/packages"
)

const (
	root = "../../.."
	// releases has a folder for each, named after its commit.
	releases = "../testdata/releases"
)

func main() {
	if err := run(context.Background()); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(ctx context.Context) error {
	commits, err := os.ReadDir(releases)
	if err != nil {
		return err
	}
	current, err := load(ctx, root)
	if err != nil {
		return err
	}
	var faults []error
	for _, commit := range commits {
		released, err := loadCommit(ctx, commit.Name())
		if err != nil {
			return err
		}
		for _, change := range breakingChanges(released, current) {
			faults = append(faults, fmt.Errorf("since %s: %s", commit.Name(), change))
		}
	}
	return errors.Join(faults...)
}

func breakingChanges(released, current *types.Package) (messages []string) {
	for _, change := range apidiff.Changes(released, current).Changes {
		if !change.Compatible {
			messages = append(messages, change.Message)
		}
	}
	return messages
}

func loadCommit(ctx context.Context, commit string) (*types.Package, error) {
	dir, err := os.MkdirTemp("", "manx-api-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	archive := filepath.Join(dir, "release.tar")
	for _, command := range [][]string{
		{"git", "-C", root, "archive", "--output", archive, commit},
		{"tar", "-xf", archive, "-C", dir},
	} {
		if output, err := exec.CommandContext(ctx, command[0], command[1:]...).CombinedOutput(); err != nil {
			return nil, fmt.Errorf("cannot extract %s, which a shallow clone may lack: %w: %s", commit, err, output)
		}
	}
	return load(ctx, dir)
}

// load returns the API of the module in a folder as one package.
func load(ctx context.Context, dir string) (*types.Package, error) {
	config := &packages.Config{
		Context:    ctx,
		Dir:        dir,
		Mode:       packages.NeedName | packages.NeedTypes | packages.NeedImports | packages.NeedModule,
		BuildFlags: []string{"-trimpath"}, // so that the build cache serves a new folder too
	}
	loaded, err := packages.Load(config, "./...")
	if err != nil {
		return nil, err
	}
	if packages.PrintErrors(loaded) > 0 || len(loaded) == 0 {
		return nil, fmt.Errorf("the module in %s does not build", dir)
	}
	merged := newMerger(loaded[0].Module.Path)
	for _, p := range loaded {
		merged.addPackage(p.Types)
	}
	return merged.into, nil
}
