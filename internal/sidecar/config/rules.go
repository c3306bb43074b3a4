package config

import (
	"errors"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strconv"

	"github.com/manx-proxy/manx/internal/support/httpapi"
)

// rule is a condition that the settings must meet, and what to tell the user if they do not.
type rule struct {
	holds   bool
	problem string
}

// firstBroken returns the problem of the first rule that does not hold, or nil.
func firstBroken(rules ...[]rule) error {
	for _, rule := range slices.Concat(rules...) {
		if !rule.holds {
			return errors.New(rule.problem)
		}
	}
	return nil
}

// valueOrFile returns the rule that a flag and its twin that ends in -file are not both given.
func valueOrFile(flag, value, file string) rule {
	return rule{
		holds:   value == "" || file == "",
		problem: fmt.Sprintf("give %s or %[1]s-file, not both", flag),
	}
}

// certificateWithKey returns the rule that a certificate and its key are given together, or not at all.
func certificateWithKey(flagPrefix, certFile, keyFile string) rule {
	return rule{
		holds:   (certFile == "") == (keyFile == ""),
		problem: fmt.Sprintf("%s-cert-file and %[1]s-key-file go together; they may name the same file", flagPrefix),
	}
}

// tokenRules returns the rules for a port that needs a token unless it is on loopback.
func tokenRules(bindFlag, bind, tokenFlag, token, tokenFile string) []rule {
	hasToken := token != "" || tokenFile != ""
	return []rule{
		{isListenAddress(bind), fmt.Sprintf("%s is %q; write HOST:PORT", bindFlag, bind)},
		valueOrFile(tokenFlag, token, tokenFile),
		{
			httpapi.IsLoopback(bind) || hasToken,
			fmt.Sprintf("%s %s is not on loopback, so it needs %s or %[3]s-file", bindFlag, bind, tokenFlag),
		},
	}
}

// isListenAddress reports whether s is HOST:PORT, where the host may be empty.
func isListenAddress(s string) bool {
	_, port, err := net.SplitHostPort(s)
	if err != nil {
		return false
	}
	_, err = strconv.ParseUint(port, 10, 16)
	return err == nil
}

// isURL reports whether s is a URL with one of the schemes, a port and no login.
func isURL(s string, schemes ...string) bool {
	u, err := url.Parse(s)
	return err == nil && slices.Contains(schemes, u.Scheme) && u.Port() != "" && u.User == nil
}
