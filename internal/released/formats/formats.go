// Package formats has only tests. They open the quorum configurations and the oracles that each release wrote.
//
// To record a release, the tests of the parent folder copy these files into its source, and run TestWrite
// there. So the files can use only what every release exports.
package formats
