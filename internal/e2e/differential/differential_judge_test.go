package differential

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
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
		q.request.condition, q.state.lenient = "", true
		return r.askPlain(q.request, q.state).response
	}
	// A response may break off only where the page does, and then even before its header.
	breaksOff := func(q plainQuestion) bool { return whole(q).Err != nil }
	if got.Err != nil && !slices.ContainsFunc(questions, breaksOff) && !r.lostItsVersion(page, request, got) {
		return false
	}
	return got.Status == 0 || slices.ContainsFunc(questions, func(q plainQuestion) bool {
		same := r.askPlain(q.request, q.state).response
		return compared.equals(same) || request.condition != "" && (compared.equals(whole(q)) || compared.isCutFrom(whole(q), same))
	})
}

// lostItsVersion reports whether a response was cut off in the one way that the design accepts: it began with stored
// slices, for a guest's open range on a URL without a signature, and the origin then failed or no longer had that version.
func (r *differentialRun) lostItsVersion(page sitePage, request clientRequest, got siteResponse) bool {
	first, _, _ := askedRange(request.rangeField(), 0)
	beganStored := got.Status == http.StatusPartialContent && foundHead(got) && got.wire != "" && (first+len(got.wire))%sliceSize == 0
	guest := request.client.user == "" || !r.setup.identity.personal()
	return beganStored && guest && request.openEnded() && !page.signed && (r.state.failure != working || r.hasOtherVersion(page, request))
}

// foundHead reports whether a response may have been made under a stored head, with some slices missing.
func foundHead(got siteResponse) bool { return got.Cache("fwd=partial") || got.Cache("fwd-status=304") }

// hasOtherVersion reports whether the origin may have other bytes for a request than those that are stored.
func (r *differentialRun) hasOtherVersion(page sitePage, request clientRequest) bool {
	return r.state.edition > 0 || page.guests == usersVary && request.client.user != ""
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
	allow(request.query == trackingQuery, func(q *plainQuestion) { q.request.query = "" })
	allow(page.twoBackends, func(q *plainQuestion) { q.state.second = true })
	// A copy that ranges have brought will do for a GET without one.
	allow(page.ranges == requiredRanges && !request.ranged(), func(q *plainQuestion) { q.state.lenient = true })
	// A copy may be from before the page grew. It may refuse a range only within a lifetime that the origin stated.
	stated := page.amended || strings.Contains(strings.Join(page.label, "\n"), "Cache-Control")
	mayBeShort := page.grows && (got.Status != http.StatusRequestedRangeNotSatisfiable || stated || r.state.failure != working)
	for edition := range r.state.edition {
		allow(mayBeShort, func(q *plainQuestion) { q.state.edition = edition })
	}
	// A 304 updates the stored Cache-Control (RFC 9111 §3.2).
	allow(page.notModified == longerLife, func(q *plainQuestion) { q.state.renewed = true })
	// An answer to a guest with a lifetime and no Vary is for everyone, but for a refusal to a personal request.
	refusesPersonal := page.guarded && r.setup.identity.personal()
	allow(page.guests == usersVary && request.client.user != "" && !refusesPersonal,
		func(q *plainQuestion) { q.state.seesGuests = true })
	uncoded := func(q *plainQuestion) { q.request.client.accepts = "identity" }
	// For a client that names no coding, reverse_proxy asks for gzip and decodes it. The cache asks for none.
	allow(request.client.accepts == "" && page.coding.negotiated(), uncoded)
	// It decodes nothing for a request with Range, so the whole that such a request stands for is as the origin sent it.
	allow(request.client.accepts == "" && page.coding == alwaysGzip && request.ranged(), uncoded)
	// A HEAD may have the fields of a GET (RFC 9110 §9.3.2), which differ since reverse_proxy asks for gzip only on a GET.
	allow(request.client.accepts == "" && page.coding.negotiated() && request.method == http.MethodHead,
		func(q *plainQuestion) { q.request.method = http.MethodGet })
	// encode leaves a part alone, so that is a part of the plain body.
	aboutPart := got.Status == http.StatusPartialContent || got.Status == http.StatusRequestedRangeNotSatisfiable
	allow(request.client.accepts == "gzip" && r.setup.has("encode gzip") && aboutPart, uncoded)
	return questions
}

// plainCost returns the origin requests that a request takes without the cache. With a tracking parameter, that is
// the more of its redirect's and its page's, as stripping leads straight to the page.
func (r *differentialRun) plainCost(request clientRequest) int64 {
	cost := r.askPlain(request, r.state).cost
	if request.query == trackingQuery {
		request.query = ""
		return max(cost, r.askPlain(request, r.state).cost)
	}
	return cost
}

// extraCost returns how many more origin requests than without the cache a request may take, because the cache
// asks for slices and not for the client's range.
func (r *differentialRun) extraCost(page sitePage, request clientRequest, got siteResponse) (extra int64) {
	if got.Cache("hit") || request.method != http.MethodGet {
		return 0
	}
	if got.Cache("stored") {
		clear(r.passedRanges) // a new copy makes the cache try slices again
	}
	// Only an answer can show that a page's ranges cannot be sliced, and that is remembered.
	wantsWhole := r.mayBeSliced && r.setup.has("templates")
	unsliceable := wantsWhole || page.ranges == cappedRanges || page.ranges == requiredRanges || slices.Contains(page.label, "Vary: Range")
	errorFile := (r.state.failure == unavailable || r.state.failure == crashing) && r.setup.errorFile
	switch {
	case !request.ranged():
	case unsliceable && !r.passedRanges[request.client]:
		r.passedRanges[request.client] = got.Status == http.StatusPartialContent && r.state.failure == working &&
			got.Cache("fwd") && !got.Cache("stored") && !got.Cache("collapsed") && !got.Cache("fwd-status") &&
			!strings.HasPrefix(request.rangeField(), "bytes=-") // a suffix may be passed on though nothing was learned
		extra = r.askPlain(request, r.state).cost
		if wantsWhole && page.ranges == requiredRanges {
			extra++ // the whole is refused too
		}
	case got.Status == http.StatusRequestedRangeNotSatisfiable, errorFile:
		extra = 1 // the first answer is about the widened range
	}
	if r.mayBeSliced {
		extra += r.costOfGaps(page, request, got)
	}
	return extra
}

// costOfGaps returns the further requests that a response may take because only some of its slices were stored.
func (r *differentialRun) costOfGaps(page sitePage, request clientRequest, got siteResponse) (extra int64) {
	const tries, mostSlices = 8, 5
	if r.state.failure == breakingOff && request.ranged() {
		return tries + mostSlices // only a try that brings nothing new counts
	}
	if !foundHead(got) {
		return 0
	}
	if page.zeroLifetime || slices.Contains(page.label, arrivesStale) || got.Cache("fwd=request") {
		extra++ // the head is revalidated apart from the missing slices
	}
	if !request.ranged() || page.signed {
		return extra
	}
	if page.twoBackends || r.hasOtherVersion(page, request) {
		extra++ // missing slices that come in another version are followed by the whole range
	}
	if request.openEnded() {
		extra++ // it asks for each run of missing slices as it gets there, and there may be two
		if page.twoBackends || got.Err != nil {
			extra += tries - 1
		}
	}
	return extra
}
