package rig

import (
	"math/rand/v2"
	"net"
	"strconv"
	"sync/atomic"
	"testing"
)

// The ports lie below those that the kernel picks by itself, so no other test's socket takes one while its
// server is starting or down.
const firstPort, ports = 20000, 6000

var (
	portOffset = rand.Int64N(ports) // keeps two test runs apart
	portsTried atomic.Int64
)

// FreePort returns a loopback port that is free for both TCP and, for HTTP/3, UDP. Until the test ends it holds a
// second port as a claim, or another test run could take the first while its server is down, and answer in its place.
func FreePort(t testing.TB) string {
	t.Helper()
	for range ports {
		port := firstPort + (portOffset+portsTried.Add(1))%ports
		claim, err := net.ListenPacket("udp", loopback(port+ports))
		if err != nil {
			continue
		}
		if isFree(t, loopback(port)) {
			t.Cleanup(func() { _ = claim.Close() })
			return strconv.FormatInt(port, 10)
		}
		Must(t, claim.Close())
	}
	t.Fatal("found no free loopback port")
	return ""
}

func loopback(port int64) string { return "127.0.0.1:" + strconv.FormatInt(port, 10) }

func isFree(t testing.TB, address string) bool {
	t.Helper()
	tcp, err := net.Listen("tcp", address)
	if err != nil {
		return false
	}
	udp, err := net.ListenPacket("udp", address)
	if Must(t, tcp.Close()); err == nil {
		Must(t, udp.Close())
	}
	return err == nil
}
