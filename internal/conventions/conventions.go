// Package conventions has only tests. They hold the rules of CONTRIBUTING.md that no linter knows.
package conventions
