package cluster

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/manx-proxy/manx/internal/support/child"
)

// ErrMissingTool marks an error that installing Java or Maven would mend.
var ErrMissingTool = errors.New("a tool is missing")

func missingTool(what string) error {
	const advice = "On Debian or Ubuntu: apt-get install openjdk-17-jdk-headless maven"
	return fmt.Errorf("%w: %s. %s", ErrMissingTool, what, advice)
}

var supportedJava = regexp.MustCompile(`version "(11|17)[."]`)

// findJava returns a java command of a version that Cassandra runs on.
func findJava(ctx context.Context) (string, error) {
	candidates := []string{"java"}
	if home := os.Getenv("JAVA_HOME"); home != "" {
		candidates = []string{filepath.Join(home, "bin", "java"), "java"}
	}
	installed, _ := filepath.Glob("/usr/lib/jvm/*/bin/java")
	for _, java := range append(candidates, installed...) {
		out, err := exec.CommandContext(ctx, java, "-version").CombinedOutput()
		if err == nil && supportedJava.Match(out) {
			return java, nil
		}
	}
	return "", missingTool("Cassandra needs Java 17 or 11, on PATH or in JAVA_HOME")
}

// cached returns a folder in the user's cache, which fill makes on first use. It appears whole or not at all.
func cached(name string, fill func(dir string) error) (string, error) {
	root, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(root, "manx", name)
	if _, err := os.Stat(dir); err == nil {
		return dir, nil
	}
	if err := os.MkdirAll(filepath.Dir(dir), 0o750); err != nil {
		return "", err
	}
	draft, err := os.MkdirTemp(filepath.Dir(dir), name+".partial-")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(draft)
	if err := fill(draft); err != nil {
		return "", err
	}
	if err := os.Rename(draft, dir); err != nil && !errors.Is(err, os.ErrExist) {
		return "", err
	}
	return dir, nil
}

const fetchPOM = `<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>io.github.manxproxy</groupId><artifactId>lab</artifactId><version>1</version>
  <dependencies><dependency>
    <groupId>org.apache.cassandra</groupId><artifactId>cassandra-all</artifactId><version>%s</version>
  </dependency></dependencies>
</project>
`

var releaseNumber = regexp.MustCompile(`^\d+\.\d+\.\d+$`)

// fetchCassandra returns the folder that holds the jars of a Cassandra release.
func fetchCassandra(ctx context.Context, version string, progress io.Writer) (string, error) {
	if !releaseNumber.MatchString(version) {
		return "", fmt.Errorf("%q is no Cassandra release; write one like %s", version, defaultVersion)
	}
	dir, err := cached("cassandra-"+version, func(dir string) error {
		fmt.Fprintf(progress, "Fetching Cassandra %s through Maven (about 70 MB, once)\n", version)
		if err := os.WriteFile(filepath.Join(dir, "pom.xml"), fmt.Appendf(nil, fetchPOM, version), 0o600); err != nil {
			return err
		}
		return maven(ctx, dir, progress,
			"org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies", "-DoutputDirectory=lib")
	})
	return filepath.Join(dir, "lib"), err
}

// maven runs Maven in a folder, and reports how its downloads get on.
func maven(ctx context.Context, dir string, progress io.Writer, args ...string) error {
	if _, err := exec.LookPath("mvn"); err != nil {
		return missingTool("Maven (mvn) is not on PATH")
	}
	cmd := exec.CommandContext(ctx, "mvn", append([]string{"--batch-mode"}, args...)...)
	cmd.Dir = dir
	output, sink := io.Pipe()
	cmd.Stdout = sink
	process, err := child.Start(cmd)
	if err != nil {
		return err
	}
	go func() { _ = sink.CloseWithError(process.Wait()) }()
	problem := readMavenOutput(output, progress)
	if err := process.Wait(); err != nil {
		return cmp.Or(ctx.Err(), problem, err)
	}
	return nil
}

// readMavenOutput returns Maven's first error, if it prints one.
func readMavenOutput(output io.Reader, progress io.Writer) (first error) {
	defer func() { _, _ = io.Copy(io.Discard, output) }() // a line too long to scan must not block Maven
	files := 0
	reportedAt := time.Now()
	lines := bufio.NewScanner(output)
	for lines.Scan() {
		if problem, found := strings.CutPrefix(lines.Text(), "[ERROR] "); found && first == nil {
			first = errors.New("maven: " + problem)
		}
		if !strings.Contains(lines.Text(), "Downloaded from") {
			continue
		}
		files++
		if time.Since(reportedAt) > 3*time.Second {
			fmt.Fprintf(progress, "  %d files downloaded\n", files)
			reportedAt = time.Now()
		}
	}
	return first
}
