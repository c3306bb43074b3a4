package placement

import "fmt"

// RTT returns the round trip between two places, and whether it is known. It need not be symmetric,
// nor obey the triangle inequality.
type RTT func(from, to string) (float64, bool)

// Matrix holds round trips, from row to column.
type Matrix map[string]map[string]float64

// RTT is the matrix as an [RTT].
func (m Matrix) RTT(from, to string) (float64, bool) {
	ms, known := m[from][to]
	return ms, known
}

// UnknownTripError names a round trip that is needed.
type UnknownTripError struct{ From, To string }

func (e *UnknownTripError) Error() string {
	return fmt.Sprintf("the round trip from %s to %s is unknown", e.From, e.To)
}

// noting returns an RTT that stores in first an error for the first unknown round trip that is asked for.
// The trip from a place to itself is never such an error: it counts as zero.
func (rtt RTT) noting(first *error) RTT {
	return func(from, to string) (float64, bool) {
		ms, known := rtt(from, to)
		if !known && from != to && *first == nil {
			*first = &UnknownTripError{From: from, To: to}
		}
		return ms, known
	}
}

func (rtt RTT) ms(from, to string) float64 {
	ms, _ := rtt(from, to)
	return ms
}

// row returns the round trips from one place to each of several.
func (rtt RTT) row(from string, to []string) []float64 {
	row := make([]float64, len(to))
	for i := range to {
		row[i] = rtt.ms(from, to[i])
	}
	return row
}
