// Package scenario holds Corral's black-box tests. Each runs a real Caddy through package
// rig, and checks both what clients got and what the origin saw.
package scenario
