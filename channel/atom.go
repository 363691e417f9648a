package channel

import (
	"encoding/xml"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/corral/corral/internal/feedlog"
)

const historyNamespace = "http://purl.org/syndication/history/1.0"

// atomFeed is a page as we write it. It spells out the usual prefixes, which encoding/xml would not choose.
type atomFeed struct {
	XMLName   xml.Name   `xml:"feed"`
	Atom      string     `xml:"xmlns,attr"`
	Channel   string     `xml:"xmlns:cc,attr"`
	History   string     `xml:"xmlns:fh,attr"`
	Title     string     `xml:"title"`
	ID        string     `xml:"id"`
	Author    string     `xml:"author>name"`
	Updated   string     `xml:"updated"`
	Links     []atomLink `xml:"link"`
	Archive   *struct{}  `xml:"fh:archive"`
	Precision int64      `xml:"cc:precision"`
	Lifetime  int64      `xml:"cc:lifetime"`

	entries []byte // rendered apart, as they are the same at every address
}

type atomEntry struct {
	XMLName xml.Name `xml:"entry"`
	Title   string   `xml:"title"`
	ID      string   `xml:"id"`
	Updated string   `xml:"updated"`
	Link    atomLink `xml:"link"`
	Stale   struct{} `xml:"cc:stale"`
}

type atomLink struct {
	Rel  string `xml:"rel,attr"`
	Href string `xml:"href,attr"`
}

func atomTime(t time.Time) string { return t.UTC().Format("2006-01-02T15:04:05.000Z") }

// newAtomFeed returns a page without its links.
func (p *Publisher) newAtomFeed(logID string, events []feedlog.Event) (feed atomFeed, err error) {
	feed = atomFeed{
		Atom: atomNamespace, Channel: channelNamespace, History: historyNamespace,
		Title: "Cache channel " + p.Name, ID: ownIDPrefix + logID, Author: "Corral", Updated: atomTime(time.Unix(0, 0)),
		Precision: int64(p.Precision / time.Second), Lifetime: int64(p.Lifetime / time.Second),
	}
	if len(events) == 0 {
		return feed, nil
	}
	var entries []atomEntry
	for _, e := range slices.Backward(events) {
		entries = append(entries, atomEntry{
			Title: "stale", ID: fmt.Sprintf("%s:%d", feed.ID, e.Number), Updated: atomTime(e.Time), Link: atomLink{"alternate", e.URI},
		})
	}
	feed.Updated = entries[0].Updated
	feed.entries, err = xml.MarshalIndent(entries, " ", " ")
	feed.entries = append(feed.entries, '\n')
	return feed, err
}

func (f *atomFeed) link(rel, href string) { f.Links = append(f.Links, atomLink{rel, href}) }

func (f *atomFeed) send(w http.ResponseWriter) error {
	text, err := xml.MarshalIndent(f, "", " ")
	if err != nil {
		return err
	}
	const end = "</feed>"
	start := append([]byte(xml.Header), text[:len(text)-len(end)]...)
	header := w.Header()
	header.Set("Content-Type", "application/atom+xml; charset=utf-8")
	header.Set("Content-Length", strconv.Itoa(len(start)+len(f.entries)+len(end)+1))
	header.Set("X-Content-Type-Options", "nosniff")
	// Set here, because a subscriber in this process is not behind the server that would add it.
	header.Set("Date", time.Now().UTC().Format(http.TimeFormat))
	w.WriteHeader(http.StatusOK)
	for _, part := range [][]byte{start, f.entries, []byte(end + "\n")} {
		_, _ = w.Write(part) // the client has gone
	}
	return nil
}
