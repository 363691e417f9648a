package channel

import (
	"bytes"
	"mime"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/net/html/charset"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

var declaredEncoding = regexp.MustCompile(`<\?xml[^>]*encoding\s*=\s*["']([^"']+)`)

// toUTF8 believes the bytes before any label, since editors save a file in a new encoding and leave its
// declaration as it was.
func toUTF8(data []byte, contentType string) []byte {
	if from := detectEncoding(data, contentType); from != nil {
		// These decoders replace what they cannot read, and never fail.
		data, _ = from.NewDecoder().Bytes(data)
	}
	return bytes.TrimLeft(data, "\uFEFF \t\r\n")
}

func detectEncoding(data []byte, contentType string) encoding.Encoding {
	switch {
	case len(data) < 4:
		return nil
	case data[0] == 0 && data[1] == 0:
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case data[2] == 0 && data[3] == 0:
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case data[0] == 0xFF && data[1] == 0xFE, data[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case data[0] == 0xFE && data[1] == 0xFF, data[0] == 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case utf8.Valid(data):
		return nil
	}
	_, parameters, _ := mime.ParseMediaType(contentType)
	labels := []string{parameters["charset"]}
	if declared := declaredEncoding.FindSubmatch(data[:min(len(data), 1024)]); declared != nil {
		labels = append(labels, string(declared[1]))
	}
	for _, label := range labels {
		if found, name := charset.Lookup(label); found != nil && !strings.HasPrefix(name, "utf-") {
			return found
		}
	}
	return charmap.Windows1252
}
