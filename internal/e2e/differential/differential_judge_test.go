package differential

import (
	"fmt"
	"net/http"
	"slices"
)

// judge returns a fault unless the client could have got its response without the cache.
func (r *differentialRun) judge(page sitePage, request clientRequest, got siteResponse) (fault string) {
	r.requests++
	if got.Cache("hit") {
		r.hits++
	}
	if got.Cache("collapsed") {
		r.collapsed++
	}
	if r.couldHaveGot(page, request, got) {
		return ""
	}
	return fmt.Sprintf("%s got, with the cache: %s\nand without it: %s",
		request.client.name, showResponse(got), showResponse(r.askPlain(request, r.state).response))
}

func (r *differentialRun) couldHaveGot(page sitePage, request clientRequest, got siteResponse) bool {
	compared := comparison{setup: r.setup, page: page, request: request, got: got}
	questions := r.equivalents(page, request, got)
	whole := func(q plainQuestion) siteResponse {
		q.request.condition = ""
		return r.askPlain(q.request, q.state).response
	}
	// A response may break off only where the page does, and then even before its header.
	if got.Err != nil && !slices.ContainsFunc(questions, func(q plainQuestion) bool { return whole(q).Err != nil }) {
		return false
	}
	return got.Status == 0 || slices.ContainsFunc(questions, func(q plainQuestion) bool {
		same := r.askPlain(q.request, q.state).response
		return compared.equals(same) || request.condition != "" && (compared.equals(whole(q)) || compared.isCutFrom(whole(q), same))
	})
}

// equivalents returns the questions to the site without the cache whose answers will do for a request.
func (r *differentialRun) equivalents(page sitePage, request clientRequest, got siteResponse) []plainQuestion {
	questions := []plainQuestion{{request, r.state}}
	allow := func(applies bool, change func(*plainQuestion)) {
		if !applies {
			return
		}
		for _, question := range slices.Clone(questions) {
			change(&question)
			questions = append(questions, question)
		}
	}
	// A copy from before a failure may stand in, unless it must be revalidated. What a body holds before it
	// breaks off is good too.
	allow(r.state.failure != working && (!page.edited || r.state.failure == breakingOff),
		func(q *plainQuestion) { q.state.failure = working })
	// The key's owner has said that the query makes no difference.
	allow(request.query != "", func(q *plainQuestion) { q.request.query = "" })
	// A 304 updates the stored Cache-Control (RFC 9111 §3.2).
	allow(page.notModified == longerLife, func(q *plainQuestion) { q.state.renewed = true })
	// An answer to a guest with a lifetime and no Vary is for everyone, but for a refusal to a personal request.
	refusesPersonal := page.guarded && r.setup.identity.personal()
	allow(page.guests == usersVary && request.client.user != "" && !refusesPersonal,
		func(q *plainQuestion) { q.state.seesGuests = true })
	uncoded := func(q *plainQuestion) { q.request.client.accepts = "identity" }
	// For a client that names no coding, reverse_proxy asks for gzip and decodes it. The cache asks for none.
	allow(request.client.accepts == "" && page.coding.negotiated(), uncoded)
	// A HEAD may have the fields of a GET (RFC 9110 §9.3.2), which differ since reverse_proxy asks for gzip only on a GET.
	allow(request.client.accepts == "" && page.coding.negotiated() && request.method == http.MethodHead,
		func(q *plainQuestion) { q.request.method = http.MethodGet })
	// encode leaves a part alone, so that is a part of the plain body.
	allow(request.client.accepts == "gzip" && r.setup.has("encode gzip") && got.Status == http.StatusPartialContent, uncoded)
	return questions
}

// extraCost returns how many more origin requests than without the cache a request may take, because the cache
// asks for slices and not for the client's range.
func (r *differentialRun) extraCost(page sitePage, request clientRequest, got siteResponse) (extra int64) {
	if request.ranged() && slices.Contains(page.label, "Vary: Range") {
		return r.askPlain(request, r.state).cost // only an answer can show that a page varies by Range
	}
	if !r.mayBeSliced || request.method != http.MethodGet || got.Cache("hit") {
		return 0
	}
	// Beside the request for the object's head, each run of missing slices takes one. Three slices can have two runs.
	extra = 1
	if r.spansSlices(request) {
		extra = 2
	}
	if page.guests == usersVary && request.client.user != "" {
		extra++ // a slice that does not fit the guests' head is asked for in vain
	}
	if r.state.failure != working {
		extra *= 3 // each is tried three times
	}
	return extra
}
