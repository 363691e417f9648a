package loglimit

import (
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"
)

func TestRepeatsAreDroppedAndCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		inner, lines := observer.New(zap.DebugLevel)
		log := new(Limiter).Wrap(zap.New(inner))
		for range 100 {
			log.Error("full")
			log.Debug("step")
		}
		log.Warn("other")
		time.Sleep(interval)
		log.Error("full")

		for message, want := range map[string]int{"full": burst + 1, "step": 100, "other": 1} {
			if got := lines.FilterMessage(message).Len(); got != want {
				t.Errorf("%q was logged %d times, want %d", message, got, want)
			}
		}
		if lines.FilterField(zap.Int("repeats_dropped", 100-burst)).Len() != 1 {
			t.Error("no line says how many were dropped")
		}
	})
}
