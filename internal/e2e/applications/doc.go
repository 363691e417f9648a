// Package applications tests the presets and recipes, on the real programs where Debian has them.
// Every program listens on loopback or a Unix socket, with its outside calls turned off.
package applications
