package rig

import (
	"bufio"
	"math/rand/v2"
	"net"
	"os"
	"strconv"
	"strings"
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

// listeners counts the machine's listening TCP sockets by port. Without Linux's /proc it finds none.
func listeners() map[uint16]int {
	table, err := os.Open("/proc/net/tcp")
	if err != nil {
		return nil
	}
	defer func() { _ = table.Close() }()
	const listening = "0A"
	counts := map[uint16]int{}
	rows := bufio.NewScanner(table)
	rows.Scan() // the heading
	for rows.Scan() {
		// Listeners come first. Thousands of closed connections can follow, and are slow to read.
		fields := strings.Fields(rows.Text())
		if len(fields) < 4 || fields[3] != listening {
			break
		}
		_, hex, _ := strings.Cut(fields[1], ":")
		port, _ := strconv.ParseUint(hex, 16, 16)
		counts[uint16(port)]++
	}
	return counts
}
