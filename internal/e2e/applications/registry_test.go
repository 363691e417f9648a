package applications

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"regexp"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/crypto/bcrypt"

	"github.com/corral/corral/internal/cli/probe"
	"github.com/corral/corral/internal/e2e/rig"
)

const (
	manifestType   = "application/vnd.oci.image.manifest.v1+json"
	acceptManifest = "Accept: " + manifestType
	latest         = "/v2/team/app/manifests/latest"
	// signature is the query of a presigned URL, which must reach the storage unchanged.
	signature = "X-Amz-Credential=key%2Fs3&X-Amz-Signature=a%2Bb%3D"
)

// registry is a running Distribution that redirects blobs to a storage, which admits only signed URLs.
type registry struct {
	t       *testing.T
	front   string // the address at which its requests are counted
	storage string // a URL

	storageFailure atomic.Int64 // the status that the storage answers with, unless 0
	storagePublic  atomic.Bool  // whether the storage says that anyone may keep a blob

	mu       sync.Mutex // guards requests
	requests map[string]int
}

func startRegistry(t *testing.T, moreConfig string) *registry {
	t.Helper()
	program := rig.Program(t, "docker-registry")
	r := &registry{t: t, requests: map[string]int{}}
	dir, addr := t.TempDir(), "127.0.0.1:"+rig.FreePort(t)

	storage := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		switch failure := r.storageFailure.Load(); {
		case failure != 0:
			w.WriteHeader(int(failure))
		case request.URL.RawQuery != signature, request.Header.Get("Authorization") != "", "http://"+request.Host != r.storage:
			http.Error(w, "bad signature", http.StatusForbidden)
		default:
			w.Header().Set("Content-Type", "application/octet-stream")
			if r.storagePublic.Load() {
				w.Header().Set("Cache-Control", "public, max-age=3600")
			}
			http.FileServer(http.Dir(dir)).ServeHTTP(w, request)
		}
	}))
	t.Cleanup(storage.Close)
	r.storage = storage.URL

	spawn(t, program, "serve", write(t, dir+"/config.yml", fmt.Sprintf(`version: 0.1
log: {level: error, accesslog: {disabled: true}}
http: {addr: %q, relativeurls: true}
storage: {filesystem: {rootdirectory: %q}}
middleware: {storage: [{name: redirect, options: {baseurl: %q}}]}
%s`, addr, dir, storage.URL, moreConfig)))
	awaitListener(t, "tcp", addr)

	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: addr})
	proxy.ModifyResponse = func(response *http.Response) error {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.requests[response.Request.Method+" "+response.Request.URL.Path]++
		if response.StatusCode == http.StatusTemporaryRedirect {
			response.Header.Set("Location", response.Header.Get("Location")+"?"+signature)
		}
		return nil
	}
	front := httptest.NewServer(proxy)
	t.Cleanup(front.Close)
	r.front = front.Listener.Addr().String()
	return r
}

func (r *registry) recipe() rig.Config {
	return recipe(r.t, "frameworks.md", "A container registry", "registry:5000", r.front, "https://storage.example.com", r.storage)
}

func (r *registry) wantRequests(t *testing.T, request string, want int) {
	t.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	if got := r.requests[request]; got != want {
		t.Errorf("the registry got %s %d times, want %d", request, got, want)
	}
}

func digestOf(content string) string { return fmt.Sprintf("sha256:%x", sha256.Sum256([]byte(content))) }

// pushBlob returns the blob's path.
func pushBlob(site *rig.Site, content string, header ...string) string {
	upload := site.Post("/v2/team/app/blobs/uploads/", "", header...).WantStatus(202).Wait().Header.Get("Location")
	site.Send(rig.Request{Target: "PUT " + upload + "&digest=" + digestOf(content), Body: content, Header: header}).WantStatus(201)
	return "/v2/team/app/blobs/" + digestOf(content)
}

// pushImage tags an image as latest, and returns its manifest.
func pushImage(site *rig.Site, config string, header ...string) string {
	pushBlob(site, config, header...)
	manifest := fmt.Sprintf(`{"schemaVersion": 2, "mediaType": %q, "layers": [], "config": {"mediaType": %q, "digest": %q, "size": %d}}`,
		manifestType, "application/vnd.oci.image.config.v1+json", digestOf(config), len(config))
	site.Send(rig.Request{Target: "PUT " + latest, Body: manifest, Header: append(header, "Content-Type: "+manifestType)}).WantStatus(201)
	return manifest
}

// wantSecondsLeft asserts that a call was a hit, with a TTL between low and high.
func wantSecondsLeft(t *testing.T, call *rig.Call, low, high int) {
	t.Helper()
	var left int
	got := call.Wait().Header.Get("Cache-Status")
	if _, err := fmt.Sscanf(got, "corral; hit; ttl=%d", &left); err != nil || left < low || left > high {
		t.Errorf("got %q, want a hit with %d to %d seconds left", got, low, high)
	}
}

func TestRegistryRecipe(t *testing.T) {
	const day = 24 * 60 * 60
	r := startRegistry(t, "")

	t.Run("a layer is fetched once", func(t *testing.T) {
		site := rig.Run(t, r.recipe())
		layer := rig.Text("layer", 200<<10)
		site.Get("HEAD /v2/team/app/blobs/" + digestOf(layer)).WantStatus(404)
		path := pushBlob(site, layer)
		site.Get("HEAD " + path).WantStatus(200)

		site.Herd(31, path).Want(200, layer)
		wantSecondsLeft(t, site.Get(path).Want(200, layer), 29*day, 31*day)
		site.Get(path, "Range: bytes=1000-").Want(206, layer[1000:])
		r.wantRequests(t, "GET "+path, 1)
	})
	t.Run("a pull resumes before the layer is stored", func(t *testing.T) {
		site := rig.Run(t, r.recipe())
		layer := rig.Text("large layer", 3<<20)
		path := pushBlob(site, layer)
		site.Get(path, "Range: bytes=1500000-").Want(206, layer[1500000:])
		site.Get(path).Want(200, layer)
	})
	t.Run("an error of the storage is not kept", func(t *testing.T) {
		site := rig.Run(t, adding(r.recipe(), "", "retries 0"))
		for _, failure := range []int64{403, 404, 503} {
			layer := fmt.Sprint("layer after a ", failure)
			path := pushBlob(site, layer)
			r.storageFailure.Store(failure)
			if got := site.Get(path).Wait(); got.Status < 500 {
				t.Errorf("got %v, want an error of the server", got)
			}
			r.storageFailure.Store(0)
			rig.Await(t, "the layer", func() bool { return site.Get(path).Wait().Body == layer })
		}
	})
	t.Run("31 HEADs for one manifest", func(t *testing.T) {
		site := rig.Run(t, r.recipe())
		manifest := pushImage(site, `{"os": "linux"}`)
		site.Herd(31, "HEAD "+latest, acceptManifest).Want(200, "").
			WantHeader("Docker-Content-Digest", digestOf(manifest)).WantHeader("Content-Length", fmt.Sprint(len(manifest)))
		r.wantRequests(t, "HEAD "+latest, 1)
	})
	t.Run("a tag moves and a digest stays", func(t *testing.T) {
		site := rig.Run(t, r.recipe())
		first := pushImage(site, `{"author": "first"}`)
		byDigest := "/v2/team/app/manifests/" + digestOf(first)
		site.Get("HEAD "+latest, acceptManifest).WantStatus(200)
		for _, path := range []string{byDigest, latest} {
			site.Get(path, acceptManifest).Want(200, first)
		}
		wantSecondsLeft(t, site.Get(latest, acceptManifest), 1, 11)
		wantSecondsLeft(t, site.Get(byDigest, acceptManifest), 29*day, 31*day)
		// The registry goes by Accept, and sends no Vary.
		site.Get(latest, "Accept: application/vnd.docker.distribution.manifest.v2+json").WantStatus(404)

		second := pushImage(site, `{"author": "second"}`)
		site.Get("HEAD "+latest, acceptManifest).WantHeader("Docker-Content-Digest", digestOf(second))
		site.Get(latest, acceptManifest).Want(200, second)
	})
	t.Run("the probe's cure for a redirect that is followed", func(t *testing.T) {
		rig.Slow(t)
		plain := r.recipe()
		plain.Site = regexp.MustCompile(`(?s)default_ttl 30d \{.*?\}`).ReplaceAllString(plain.Site, "")
		site := rig.Run(t, plain)
		path := pushBlob(site, "probed layer")
		ask := func() probe.Result {
			return rig.Decode[probe.Result](t, rig.Corral(t, site, "probe", "--json", "-n", "3", site.URL(path)))
		}

		got := ask()
		condition := regexp.MustCompile(`handle_response.*(status( \d+)+)`).FindStringSubmatch(got.Cure)
		if got.Stored || condition == nil {
			t.Fatalf("got %+v, want a cure that names the status", got)
		}
		site.Reload(adding(plain, "", "default_ttl 1h {\n"+condition[1]+"\n}"))
		if got := ask(); !got.Stored {
			t.Errorf("got %+v after the cure, want it stored", got)
		}
	})
}

func TestRegistryRecipeKeepsPrivateImagesPrivate(t *testing.T) {
	hash, err := bcrypt.GenerateFromPassword([]byte("secret"), bcrypt.MinCost)
	must(t, err)
	users := write(t, t.TempDir()+"/htpasswd", "alice:"+string(hash))
	r := startRegistry(t, fmt.Sprintf("auth: {htpasswd: {realm: test, path: %q}}", users))
	r.storagePublic.Store(true)
	site := rig.Run(t, r.recipe())
	basic := func(login string) string {
		return "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte(login))
	}
	alice := basic("alice:secret")

	const config = `{"author": "alice"}`
	manifest := pushImage(site, config, alice)
	for path, content := range map[string]string{
		"/v2/team/app/blobs/" + digestOf(config):       config,
		"/v2/team/app/manifests/" + digestOf(manifest): manifest,
		latest: manifest,
	} {
		for target, body := range map[string]string{"HEAD " + path: "", path: content} {
			for range 2 {
				site.Get(target, acceptManifest, alice).Want(200, body)
				site.Get(target, acceptManifest).WantStatus(401).WantHeader("WWW-Authenticate", `Basic realm="test"`)
				site.Get(target, acceptManifest, basic("alice:mistyped")).WantStatus(401)
			}
		}
	}
	site.WantEntries(0)
}
