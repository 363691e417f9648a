package cli

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"
)

// adminClient is the address of a running Caddy's admin API.
type adminClient string

// withAdmin gives a command the flags of caddy reload, and runs it with the address that they lead to.
func withAdmin(cmd *cobra.Command, run func(admin adminClient, args []string) error) *cobra.Command {
	address := cmd.Flags().String("address", "", "Address of the admin endpoint, if different from the config's")
	config := cmd.Flags().StringP("config", "c", "", "Configuration file that names the admin endpoint")
	adapter := cmd.Flags().StringP("adapter", "a", "", "Name of the config adapter")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		found, err := caddycmd.DetermineAdminAPIAddress(*address, nil, *config, *adapter)
		if err != nil {
			return err
		}
		return run(adminClient(found), args)
	}
	return cmd
}

// call returns a successful response's body, or an error of one line.
func (a adminClient) call(method, uri string, body io.Reader) ([]byte, error) {
	response, err := caddycmd.AdminAPIRequest(string(a), method, uri, nil, body)
	if err != nil {
		return nil, a.explain(err)
	}
	defer func() { _ = response.Body.Close() }()
	return io.ReadAll(response.Body)
}

// explain works on the text, because AdminAPIRequest wraps nothing.
func (a adminClient) explain(err error) error {
	text := strings.TrimSpace(err.Error())
	var apiErr struct {
		Error string `json:"error"`
	}
	if start := strings.Index(text, "{"); start >= 0 && json.Unmarshal([]byte(text[start:]), &apiErr) == nil && apiErr.Error != "" {
		return errors.New(printable(apiErr.Error))
	}
	if _, cause, dialled := strings.Cut(text, "dial "); dialled {
		return fmt.Errorf("cannot reach Caddy's admin endpoint at %s; is Caddy running? If it listens elsewhere, give --address (%s)", a, cause)
	}
	return fmt.Errorf("the admin endpoint at %s gave no result; is it a Caddy built with Corral? (%.200s)", a, printable(text))
}

func decodeAdmin[T any](body []byte, err error) (result T, _ error) {
	if err == nil {
		if err = json.Unmarshal(body, &result); err != nil {
			err = fmt.Errorf("the response is not from Caddy's admin endpoint: %w", err)
		}
	}
	return result, err
}

func getAdmin[T any](a adminClient, uri string) (T, error) {
	return decodeAdmin[T](a.call(http.MethodGet, uri, nil))
}

func postAdmin[T, Body any](a adminClient, uri string, body Body) (T, error) {
	encoded, err := json.Marshal(body)
	if err != nil {
		return *new(T), err
	}
	return decodeAdmin[T](a.call(http.MethodPost, uri, bytes.NewReader(encoded)))
}
