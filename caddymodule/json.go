package caddymodule

import (
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"unicode"

	"github.com/caddyserver/caddy/v2"
)

// decodeConfig is as strict as Caddy, and says in a user's words which field has the wrong kind of value.
func decodeConfig[T any](data []byte, into *T) error {
	err := caddy.StrictUnmarshalJSON(data, into)
	wrong, isKind := errors.AsType[*json.UnmarshalTypeError](err)
	if !isKind {
		return err
	}
	accepted := "a string"
	switch wrong.Type.Kind() {
	case reflect.Bool:
		accepted = "true or false"
	case reflect.Slice:
		accepted = "a list, in []"
	case reflect.Struct, reflect.Map:
		accepted = "an object, such as {}"
	default:
	}
	// The path has the names of embedded structs too.
	path := slices.DeleteFunc(strings.Split(wrong.Field, "."), func(name string) bool { return strings.ContainsFunc(name, unicode.IsUpper) })
	return fmt.Errorf("%s: bad value, a JSON %s; accepted: %s", strings.Join(path, " "), wrong.Value, accepted)
}

// UnmarshalJSON implements json.Unmarshaler.
func (h *handler) UnmarshalJSON(data []byte) error { return decodeConfig(data, &h.handlerConfig) }

// UnmarshalJSON implements json.Unmarshaler.
func (s *settingsHandler) UnmarshalJSON(data []byte) error {
	return decodeConfig(data, &s.settingsConfig)
}

// UnmarshalJSON implements json.Unmarshaler.
func (a *app) UnmarshalJSON(data []byte) error {
	type fields app
	return decodeConfig(data, (*fields)(a))
}

// UnmarshalJSON implements json.Unmarshaler.
func (p *purgeHandler) UnmarshalJSON(data []byte) error {
	type fields purgeHandler
	return decodeConfig(data, (*fields)(p))
}

// UnmarshalJSON implements json.Unmarshaler.
func (f *feed) UnmarshalJSON(data []byte) error {
	type fields feed
	return decodeConfig(data, (*fields)(f))
}
