package cli

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/signal"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/corral/corral/internal/cli/probe"
	"github.com/corral/corral/internal/cli/warm"
)

const (
	maxProbeHerd   = 1000
	probeTimeout   = 2 * time.Minute
	maxConcurrency = 256
)

// visitorFlags are those of the commands that ask the site itself.
type visitorFlags struct {
	headers  []string
	insecure bool
}

func addVisitorFlags(cmd *cobra.Command) *visitorFlags {
	f := new(visitorFlags)
	cmd.Flags().StringArrayVarP(&f.headers, "header", "H", nil, "A header to send, as Name: value")
	cmd.Flags().BoolVarP(&f.insecure, "insecure", "k", false, "Do not check the site's certificate")
	return f
}

// transport asks for the certificate of the host in the header, if that has one.
func (f *visitorFlags) transport(header http.Header) *http.Transport {
	serverName := header.Get("Host")
	if name, _, err := net.SplitHostPort(serverName); err == nil {
		serverName = name
	}
	return &http.Transport{
		TLSClientConfig:    &tls.Config{InsecureSkipVerify: f.insecure, ServerName: serverName},
		DisableCompression: true, MaxIdleConnsPerHost: maxConcurrency, MaxResponseHeaderBytes: 1 << 20,
	}
}

func probeCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "probe [-n 20] <URL>", Short: "Tells whether a URL is cached, and if not, why", Args: takes(1, 1)}
	herd := cmd.Flags().IntP("requests", "n", 20, "How many requests to send at once")
	flags := addVisitorFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *herd < 1 || *herd > maxProbeHerd {
			return fmt.Errorf("-n: bad value %d; accepted: 1 to %d", *herd, maxProbeHerd)
		}
		request, err := probe.NewRequest(args[0], flags.headers)
		if err != nil {
			return err
		}
		ctx, cancel := context.WithTimeoutCause(cmd.Context(), probeTimeout, errors.New("it took over two minutes"))
		defer cancel()
		p := &probe.Probe{Transport: flags.transport(request.Header), Request: request, Herd: *herd}
		stop := showProgress(cmd.ErrOrStderr(), p.Progress)
		result, err := p.Run(ctx)
		if stop(); err != nil {
			return errors.New(printable(err.Error()))
		}
		return show(cmd, result, func(w io.Writer, r probe.Result) { printf(w, "%s", r) })
	}
	return cmd
}

func warmCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "warm [-c 4] [-H 'Name: value'] [-k] <URL of a sitemap, robots.txt, feed or page, file, or ->...",
		Short: "Fetches pages as a browser asks for them, so that they are stored", Args: takes(1, -1),
	}
	concurrency := cmd.Flags().IntP("concurrency", "c", 4, "How many requests to have open at once")
	flags := addVisitorFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *concurrency < 1 || *concurrency > maxConcurrency {
			return fmt.Errorf("-c: bad value %d; accepted: 1 to %d", *concurrency, maxConcurrency)
		}
		header, err := probe.ParseHeader(flags.headers)
		if err != nil {
			return err
		}
		w := warm.New(flags.transport(header), header, *concurrency)
		for _, arg := range args {
			if err := w.Add(arg, cmd.InOrStdin()); err != nil {
				return errors.New(printable(err.Error()))
			}
		}
		ctx, release := signal.NotifyContext(cmd.Context(), os.Interrupt)
		defer release()
		stop := showProgress(cmd.ErrOrStderr(), w.Progress)
		result := w.Run(ctx)
		stop()
		return errors.Join(show(cmd, result, printWarmed), result.Err())
	}
	return cmd
}

func printWarmed(w io.Writer, r warm.Result) {
	printf(w, "%s.\n", r.Counts)
	for _, group := range r.Reasons {
		printLines(w, "", fmt.Sprintf("%s not stored (%s): %s.", humanize.Comma(int64(group.Count)), group.Reason, group.Meaning), "To change that: "+group.Cure+".")
		for _, url := range group.Examples {
			printLines(w, "  "+url)
		}
	}
	for _, list := range []struct {
		title    string
		count    int
		problems []warm.Problem
	}{{"skipped", r.Skipped, r.Skips}, {"failed", r.Failed, r.Failures}} {
		if list.count > 0 {
			printLines(w, "", fmt.Sprintf("%s %s:", humanize.Comma(int64(list.count)), list.title))
		}
		for _, p := range list.problems {
			printLines(w, "  "+p.Where+": "+p.Cause)
		}
		if more := list.count - len(list.problems); more > 0 {
			printLines(w, fmt.Sprintf("  and %s more", humanize.Comma(int64(more))))
		}
	}
	for _, field := range r.Varies {
		printLines(w, "", fmt.Sprintf("Some pages vary by %s, so they are warm only for clients that send the same value. Choose it with -H.", field))
	}
}
