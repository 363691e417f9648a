// This program uses every Go name that Corral has released, as an outside module would. It only has to compile.
//
//   - A field is checked through a pointer, so that its type must be identical.
//   - An interface is assigned both ways, so that it can neither lose a method nor gain one.
//   - Where a signature has a type from internal/, the rest of it is checked by a call.
//   - complex64 and complex128 stand for any type argument.
//
// Add a name when it is released. Removing or changing a line breaks somebody's build.
package main

import (
	_ "github.com/corral/corral"
	_ "github.com/corral/corral/caddymodule"
)

// value hides a variable's address, so that only methods with a value receiver are found.
func value[T any](v T) T { return v }

// secondArgument returns a value for a parameter whose type is from internal/.
func secondArgument[A, B, R any](func(A, B) R) B { return *new(B) }

func main() {}
