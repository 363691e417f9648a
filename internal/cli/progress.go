package cli

import (
	"io"
	"os"
	"sync"
	"time"

	"golang.org/x/term"
)

// showProgress writes a line again and again until the function returned is called. A terminal gets it in
// place. A log gets it seldom, and not at all from a command that ends quickly.
func showProgress(w io.Writer, line func() string) (stop func()) {
	interval, format, end := 3*time.Second, "%s\n", ""
	if file, ok := w.(*os.File); ok && term.IsTerminal(int(file.Fd())) {
		const eraseLine = "\r\x1b[K"
		interval, format, end = 250*time.Millisecond, eraseLine+"%s", eraseLine
	}
	ticker, done := time.NewTicker(interval), make(chan struct{})
	var writer sync.WaitGroup
	writer.Go(func() {
		for {
			select {
			case <-ticker.C:
				printf(w, format, line())
			case <-done:
				printf(w, "%s", end)
				return
			}
		}
	})
	return func() {
		ticker.Stop()
		close(done)
		writer.Wait()
	}
}
