// This file is compiled into both commands, since their help leaves out some defaults.

package main

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

// BeforeReset is called by kong before it looks at any flag. With the one argument --help, it prints facts
// about the parser's model, and exits.
func (*commandLine) BeforeReset(ctx *kong.Context) error {
	if !slices.Equal(ctx.Args, []string{"--help"}) {
		return nil
	}
	facts := commandLineFacts{}
	if fallback := ctx.Model.DefaultCmd; fallback != nil {
		facts["command "+ctx.Model.Name+" default"] = fallback.Name
	}
	for _, command := range ctx.Model.Leaves(false) {
		facts.addCommand(command)
	}
	if err := json.NewEncoder(os.Stdout).Encode(facts); err != nil {
		return err
	}
	os.Exit(0)
	return nil
}

type commandLineFacts map[string]string

func (f commandLineFacts) addCommand(command *kong.Node) {
	var required []string
	for i, argument := range command.Positional {
		f.addValue(fmt.Sprintf("argument %s #%d", command.FullPath(), i+1), argument)
		if argument.Required {
			required = append(required, argument.Name)
		}
	}
	for _, flag := range slices.Concat(command.AllFlags(false)...) {
		f.addFlag(fmt.Sprintf("flag %s --%s", command.FullPath(), flag.Name), flag)
		if flag.Required {
			required = append(required, "--"+flag.Name)
		}
	}
	slices.Sort(required)
	f["command "+command.FullPath()+" requires"] = fmt.Sprint(required)
}

func (f commandLineFacts) addFlag(subject string, flag *kong.Flag) {
	f.addValue(subject, flag.Value)
	if flag.Short != 0 {
		f[subject+" short"] = "-" + string(flag.Short)
	}
	if len(flag.Envs) > 0 {
		f[subject+" variable"] = flag.Envs[0]
	}
	if flag.Tag.Negatable != "" {
		f[subject+" negatable"] = "yes"
	}
}

func (f commandLineFacts) addValue(subject string, value *kong.Value) {
	takes := "one value"
	if value.IsBool() {
		takes = "no value"
	} else if value.IsCumulative() {
		takes = "many values"
	}
	f[subject] = fmt.Sprintf("%s, default %q", takes, value.Default)
	for choice := range strings.SplitSeq(value.Enum, ",") {
		if choice != "" {
			f[subject+" "+choice] = "accepted"
		}
	}
}
