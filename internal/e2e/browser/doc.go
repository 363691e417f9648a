// Package browser tests the status page in a real Chromium.
package browser
