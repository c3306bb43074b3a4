package plan

import (
	"fmt"
	"slices"
	"strings"

	"github.com/manx-proxy/manx/internal/plan/sheet"
	"github.com/manx-proxy/manx/placement"
)

// locations returns the names in a flag as the inputs spell them, or otherwise if the flag has none.
func (s *subject) locations(flag string, names, otherwise []string) (locations []string, err error) {
	for _, name := range names {
		if sheet.Key(name) == "" {
			continue
		}
		location, err := s.trips.Location(name)
		isNumber := strings.Trim(name, "0123456789") == ""
		hasCountFlag := flag == "voters" || flag == "replicas"
		switch {
		case err != nil && isNumber && hasCountFlag:
			return nil, flagErrorf("--%s takes locations; for a number of them, use --num-%[1]s", flag)
		case err != nil:
			return nil, flagErrorf("--%s: %w", flag, err)
		case slices.Contains(locations, location):
			return nil, flagErrorf("--%s has %s twice", flag, location)
		}
		locations = append(locations, location)
	}
	if len(locations) == 0 {
		return otherwise, nil
	}
	return locations, nil
}

// Domains are the sets of locations that fail together.
//
//nolint:lll // a help text cannot be wrapped
type Domains struct {
	FailureDomain []string `sep:"none" placeholder:"A,B" help:"Locations that fail together. Repeat it for each such set."`
}

func (d Domains) resolve(s *subject) (domains [][]string, err error) {
	for _, list := range d.FailureDomain {
		domain, err := s.locations("failure-domain", strings.Split(list, ","), nil)
		if err != nil {
			return nil, err
		}
		domains = append(domains, domain)
	}
	return domains, nil
}

// Choice is the locations that replicas may be put in.
type Choice struct {
	Locations []string `placeholder:"A,B" help:"Where replicas may be. By default, anywhere in the matrix."`
}

// resolve returns the locations of --locations, or else those of the matrix. From the latter it leaves out,
// with a warning, those that lack a round trip from a client or, if they talk to each other, to one another.
func (c Choice) resolve(s *subject, talkToEachOther bool) ([]string, error) {
	if named, err := s.locations("locations", c.Locations, nil); named != nil || err != nil {
		return named, err
	}
	var clients []string
	for client, counts := range s.workload {
		if (placement.Workload{client: counts}).Total() > 0 {
			clients = append(clients, client)
		}
	}
	slices.Sort(clients)
	// A place that clients cannot reach goes first, so that no other is dropped for its sake.
	fromClients := func(place, _ []string) []placement.UnknownTripError { return s.gaps(clients, place) }
	places, err := s.dropWorst(slices.Clone(s.trips.Targets), fromClients)
	if err != nil || !talkToEachOther {
		return places, err
	}
	return s.dropWorst(places, func(place, all []string) []placement.UnknownTripError {
		return slices.Concat(s.gaps(place, all), s.gaps(all, place))
	})
}

// gapFinder returns the round trips that one place, given as a list of one, lacks among all.
type gapFinder func(place, all []string) []placement.UnknownTripError

// dropWorst leaves out the place with the most gaps until none has any.
func (s *subject) dropWorst(places []string, gapsOf gapFinder) ([]string, error) {
	for {
		worst := 0
		var gaps []placement.UnknownTripError
		for i := range places {
			if own := gapsOf(places[i:i+1], places); len(own) > len(gaps) {
				worst = i
				gaps = own
			}
		}
		if len(gaps) == 0 {
			return places, nil
		}
		missing := s.trips.Missing(gaps[0].From, gaps[0].To)
		if 2*len(places) <= len(s.trips.Targets)+2 { // a plan for half of the places would say little
			return nil, fmt.Errorf("%s; add it, or name the locations to choose from with --locations", missing)
		}
		s.warn(fmt.Sprintf("%s, so %s is left out", missing, places[worst]))
		places = slices.Delete(places, worst, worst+1)
	}
}

// gaps returns the unknown round trips from the sources to the targets.
func (s *subject) gaps(sources, targets []string) (gaps []placement.UnknownTripError) {
	for _, from := range sources {
		for _, to := range targets {
			if _, known := s.trips.Matrix.RTT(from, to); !known && from != to {
				gaps = append(gaps, placement.UnknownTripError{From: from, To: to})
			}
		}
	}
	return gaps
}
