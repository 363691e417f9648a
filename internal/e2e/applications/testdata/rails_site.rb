# A small site on Rails, with its default middleware, cookie sessions and forgery protection.
# Usage: rails_site.rb <port> <folder>. The folder is the root of the application.
require "logger"
require "rails"
require "action_controller/railtie"
require "action_view/railtie"
require "rack/handler/webrick"

class Shop < Rails::Application
  config.load_defaults 6.1
  config.root = ARGV[1]
  config.secret_key_base = "only for tests"
  config.eager_load = false
  config.cache_classes = true
  # One form's token then serves for every POST of a test.
  config.action_controller.per_form_csrf_tokens = false
  config.logger = Logger.new($stderr, level: :error)
  config.i18n.available_locales = %i[en fr de]
end
Shop.initialize!

# Adds the test's controls, outside Rails so that they change none of its headers.
class Controls
  attr_reader :renders, :edition, :edited

  def initialize
    @held = Queue.new
    reset
  end

  def call(env)
    name = env["PATH_INFO"][%r{\A/control/(.+)}, 1]
    return [200, {}, [public_send(name).to_s]] if name

    if (gate = @gate)
      @held << true
      gate.pop
    end
    Shop.call(env)
  end

  def hold
    @held.clear
    @gate = Queue.new
  end

  def held = @held.size

  def release
    gate, @gate = @gate, nil
    gate&.close
  end

  def rendered = @renders += 1

  def edit
    @edition, @edited = @edition + 1, Time.now
  end

  def reset
    @renders, @edition, @edited = 0, 1, 5.days.ago
    release
  end
end
CONTROLS = Controls.new

class PagesController < ActionController::Base
  around_action do |_, action|
    I18n.with_locale(cookies[:locale] || request.headers["Accept-Language"]&.first(2) || :en, &action)
  end

  def home
    expires_in 10.minutes, public: true
    plain
  end

  def plain
    CONTROLS.rendered
    notes = flash.map { |_, note| " (#{note})" }.join
    render plain: "Hello in #{I18n.locale} to #{session[:member] || "a guest"}#{notes}"
  end

  def validated
    plain if stale?(etag: "greeting", last_modified: CONTROLS.edited, public: true)
  end

  def article
    fresh_when(etag: CONTROLS.edition, last_modified: CONTROLS.edited, public: true)
    render plain: "Edition #{CONTROLS.edition}" unless performed?
  end

  def product
    expires_in 10.minutes, public: true
    respond_to do |format|
      format.html { render html: request.xhr? ? "A row" : "A page" }
      format.json { render json: [] }
    end
  end

  def form
    expires_in 60, public: true
    render inline: "<%= form_tag(request.path) { text_field_tag :message } %>"
  end

  def contact
    return redirect_to "/home", notice: params[:flash] if params[:flash]

    render plain: "Thanks for #{params[:message]}"
  end

  def language
    cookies.permanent[:locale] = params[:language]
    redirect_to "/home"
  end

  def login
    return head :unauthorized unless params[:password] == "password of #{params[:username]}"

    reset_session
    session[:member] = params[:username]
    redirect_to "/account"
  end

  def logout
    reset_session
    redirect_to "/home"
  end

  def account
    return redirect_to "/login" unless session[:member]

    render plain: "Account of #{session[:member]}"
  end
end

Shop.routes.draw do
  %w[home plain validated article product logout account].each { |page| get page, to: "pages##{page}" }
  %w[login contact].each { |page| get page, to: "pages#form" }
  %w[login contact language].each { |page| post page, to: "pages##{page}" }
end

trap("TERM") { exit! }
Rack::Handler::WEBrick.run(CONTROLS, Host: "127.0.0.1", Port: ARGV[0], AccessLog: [],
  # Otherwise each response on a reused connection waits 40 ms for an acknowledgement.
  AcceptCallback: ->(socket) { socket.setsockopt(:TCP, :NODELAY, 1) })
