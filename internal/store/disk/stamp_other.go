//go:build !linux

package disk

import "os"

func changeTime(info os.FileInfo) int64 { return info.ModTime().UnixNano() }
