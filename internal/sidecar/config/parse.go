package config

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/alecthomas/kong"

	"github.com/manx-proxy/manx/internal/support/spelling"
)

const envPrefix = "MANX"

// maxTypos is the largest edit distance at which an unknown variable counts as a misspelt setting.
const maxTypos = 2

// Sources adds --config to the command line that embeds it, and checks the environment.
type Sources struct {
	Config string `short:"f" placeholder:"FILE" help:"YAML file of settings, named like the flags."`
	// Warnings are about MANX_* variables that mean nothing.
	Warnings []string `kong:"-"`
}

// Parse fills a kong command line that embeds [Sources].
func Parse(commandLine any, args []string, options ...kong.Option) (*kong.Context, error) {
	parser, err := kong.New(commandLine, append(options, kong.DefaultEnvars(envPrefix))...)
	if err != nil {
		return nil, err
	}
	ctx, err := parser.Parse(args)
	return ctx, withoutSecrets(err)
}

// ParseFlags fills a command line from the flags alone, for the lab, whose services are not the user's.
func ParseFlags(commandLine any, args []string) error {
	parser, err := kong.New(commandLine)
	if err != nil {
		return err
	}
	_, err = parser.Parse(args)
	return err
}

// Defaults returns the settings of a sidecar that was given only a contact point, localhost.
func Defaults() *Settings {
	s := &Settings{}
	if err := ParseFlags(s, []string{"--contact-points=localhost"}); err != nil {
		panic(err) // a default in a tag is malformed
	}
	return s
}

var secretFlag = regexp.MustCompile(`^--[a-z-]*(password|token): `)

// withoutSecrets rewords the parser's errors that could quote a password, or a part of one.
func withoutSecrets(err error) error {
	switch {
	case err == nil:
		return nil
	case secretFlag.MatchString(err.Error()):
		flag, _, _ := strings.Cut(err.Error(), ":")
		return fmt.Errorf("%s needs a value; if that starts with a dash, write %[1]s=VALUE", flag)
	case strings.HasPrefix(err.Error(), "unexpected argument "):
		return errors.New("an argument is neither a command nor a flag's value; " +
			"put quotes round a value with spaces, or see --help")
	default:
		return err
	}
}

// BeforeResolve is called by kong once flags and variables are known.
func (s *Sources) BeforeResolve(ctx *kong.Context) error {
	flags := settingFlags(ctx.Model)
	if err := s.checkEnvironment(flags); err != nil {
		return err
	}
	path, _ := ctx.FlagValue(flags["config"]).(string)
	if path == "" {
		return nil
	}
	delete(flags, "config")
	values, err := readFile(path, flags)
	if err != nil {
		return err
	}
	ctx.AddResolver(kong.ResolverFunc(func(_ *kong.Context, _ *kong.Path, flag *kong.Flag) (any, error) {
		if slices.ContainsFunc(flag.Envs, isSet) {
			return nil, nil // a variable beats the file
		}
		return values[flag.Name], nil
	}))
	return nil
}

// settingFlags returns, by name, the flags of all commands that a variable or the file can also set.
func settingFlags(model *kong.Application) map[string]*kong.Flag {
	flags := map[string]*kong.Flag{}
	_ = kong.Visit(model, func(node kong.Visitable, next kong.Next) error {
		if flag, ok := node.(*kong.Flag); ok && len(flag.Envs) > 0 {
			flags[flag.Name] = flag
		}
		return next(nil)
	})
	return flags
}

func isSet(variable string) bool {
	_, set := os.LookupEnv(variable)
	return set
}

// serviceLink matches the variables that Kubernetes makes up for a Service whose name starts with manx.
var serviceLink = regexp.MustCompile(`_SERVICE_(HOST|PORT)|_PORT_\d+_|_PORT=(tcp|udp)://`)

// checkEnvironment refuses a variable that looks like a misspelt setting, and only warns of other
// unknown ones, since those may be somebody else's.
func (s *Sources) checkEnvironment(flags map[string]*kong.Flag) error {
	var known []string
	for _, flag := range flags {
		known = append(known, flag.Envs...)
	}
	for _, entry := range os.Environ() {
		name, _, _ := strings.Cut(entry, "=")
		if !strings.HasPrefix(name, envPrefix+"_") || slices.Contains(known, name) || serviceLink.MatchString(entry) {
			continue
		}
		if meant, distance := spelling.Nearest(name, known); distance <= maxTypos {
			return fmt.Errorf("unknown variable %s; did you mean %s?", name, meant)
		}
		warning := fmt.Sprintf("ignoring the unknown variable %s; manx --help lists the settings", name)
		s.Warnings = append(s.Warnings, warning)
	}
	return nil
}
