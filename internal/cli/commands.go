// Package cli holds the caddy corral commands. They reach a running Caddy only over HTTP: probe and warm through
// the site itself, and the others through the admin API.
package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/url"
	"strconv"
	"time"

	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"

	"github.com/corral/corral/internal/report"
)

const watchInterval = 2 * time.Second

// Command is caddy corral, with its subcommands.
var Command = caddycmd.Command{
	Name:  "corral",
	Usage: "<command>",
	Short: "Shows what the cache does, purges it and warms it",
	CobraFunc: func(cmd *cobra.Command) {
		cmd.Args = cobra.NoArgs
		cmd.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
		cmd.PersistentFlags().Bool("json", false, "Print JSON")
		cmd.AddCommand(statsCommand(), topCommand(), reportCommand(), purgeCommand(), staleCommand(), channelsCommand(), probeCommand(), warmCommand(), pageCommand())
	},
}

// show prints a result as JSON if that was asked for, and otherwise as text.
func show[T any](cmd *cobra.Command, result T, text func(io.Writer, T)) error {
	if asJSON, _ := cmd.Flags().GetBool("json"); asJSON {
		return json.NewEncoder(cmd.OutOrStdout()).Encode(result)
	}
	text(cmd.OutOrStdout(), result)
	return nil
}

// takes checks the number of arguments; most is -1 for any number.
func takes(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least || most >= 0 && len(args) > most {
			return fmt.Errorf("wrong arguments; accepted: caddy corral %s", cmd.Use)
		}
		return nil
	}
}

// watchable makes a command of one read of the admin API, which --watch repeats.
func watchable[T any](cmd *cobra.Command, uri func() string, text func(io.Writer, T)) *cobra.Command {
	watch := cmd.Flags().BoolP("watch", "w", false, "Print again every two seconds")
	return withAdmin(cmd, func(admin adminClient, _ []string) error {
		for {
			result, err := getAdmin[T](admin, uri())
			if err == nil {
				err = show(cmd, result, text)
			}
			if err != nil || !*watch {
				return err
			}
			time.Sleep(watchInterval)
		}
	})
}

func statsCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "stats [--watch]", Short: "Shows the counters, the sizes and the fetches in progress", Args: takes(0, 0)}
	return watchable(cmd, func() string { return "/corral/stats" }, printStats)
}

func topCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "top [--by origin|requests|bytes] [--host <host>] [-n 20] [--watch]", Short: "Shows the URLs that cost the origin most, and why", Args: takes(0, 0)}
	by := cmd.Flags().String("by", "origin", "Rank by time at the origin, by requests, or by bytes sent")
	host := cmd.Flags().String("host", "", "Show only this host's URLs")
	limit := cmd.Flags().IntP("limit", "n", 20, "How many URLs to show")
	return watchable(cmd, func() string {
		return "/corral/top?" + url.Values{"by": {*by}, "host": {*host}, "limit": {strconv.Itoa(*limit)}}.Encode()
	}, printTop)
}

func channelsCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "channels", Short: "Shows the cache channels being followed", Args: takes(0, 0)}
	return withAdmin(cmd, func(admin adminClient, _ []string) error {
		channels, err := getAdmin[[]report.Channel](admin, "/corral/channels")
		if err != nil {
			return err
		}
		return show(cmd, channels, printChannels)
	})
}

func purgeCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "purge [--any-query|--prefix|--group|--all] [--soft] <target>...", Short: "Removes stored responses, or marks them stale"}
	var request report.PurgeRequest
	prefix := cmd.Flags().Bool("prefix", false, "The targets are URL prefixes")
	group := cmd.Flags().Bool("group", false, "The targets are groups (tags)")
	cmd.Flags().StringVar(&request.Host, "host", "", "With --group: only on this host")
	cmd.Flags().BoolVar(&request.All, "all", false, "Purge everything")
	cmd.Flags().BoolVar(&request.Soft, "soft", false, "Mark stale rather than remove")
	cmd.Flags().BoolVar(&request.AnyQuery, "any-query", false, "Purge each URL with every query")
	cmd.MarkFlagsMutuallyExclusive("any-query", "prefix", "group", "all")
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if request.All {
			return takes(0, 0)(cmd, args)
		}
		return takes(1, -1)(cmd, args)
	}
	return withAdmin(cmd, func(admin adminClient, targets []string) error {
		switch {
		case *prefix:
			request.Prefixes = targets
		case *group:
			request.Groups = targets
		default:
			request.URLs = targets
		}
		result, err := postAdmin[report.Purged](admin, "/corral/purge", request)
		if err != nil {
			return err
		}
		err = show(cmd, result, func(w io.Writer, r report.Purged) {
			if printf(w, "Purged %d.\n", r.Purged); r.Hint != "" {
				printLines(w, "Hint: "+r.Hint+".")
			}
		})
		if err == nil && result.LocalOnly {
			err = errors.New(result.Warning)
		}
		return err
	})
}

func staleCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "stale <feed name> <uri>...", Short: "Publishes events on a cache_channel_feed", Args: takes(2, -1)}
	return withAdmin(cmd, func(admin adminClient, args []string) error {
		result, err := postAdmin[report.Published](admin, "/corral/feeds/"+url.PathEscape(args[0])+"/events", report.Events{URIs: args[1:]})
		if err != nil {
			return err
		}
		return show(cmd, result, func(w io.Writer, r report.Published) {
			printf(w, "Published %d.\n", r.Published)
			if r.Warning != "" {
				printf(w, "Warning: %s.\n", r.Warning)
			}
		})
	})
}
