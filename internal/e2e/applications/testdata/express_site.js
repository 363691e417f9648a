// A small site on Express, express-session and connect-flash.
// Usage: express_site.js <port> <folder>. The folder holds each member's report.
const crypto = require('crypto');
const path = require('path');
const cookieParser = require('cookie-parser');
const express = require('express');
const flash = require('connect-flash');
const session = require('express-session');

const [port, folder] = process.argv.slice(2);
const app = express();

// The test's controls.
let held = null;
let failing = false;
let renders = 0;
app.get('/control/hold', (req, res) => {
  held = [];
  res.end();
});
app.get('/control/held', (req, res) => res.end(String(held.length)));
app.get('/control/renders', (req, res) => res.end(String(renders)));
app.get(['/control/release', '/control/reset'], (req, res) => {
  if (req.path === '/control/reset') {
    renders = 0;
  }
  failing = false;
  held?.forEach((next) => next());
  held = null;
  res.end();
});
app.get('/control/fail', (req, res) => {
  failing = true;
  res.end();
});
app.use((req, res, next) => (held ? held.push(next) : next()));
app.use((req, res, next) => next(failing ? new Error('the database is down') : undefined));

app.use(cookieParser('only for tests'));
app.use(session({ secret: 'only for tests', resave: false, saveUninitialized: false }));
app.use(flash());
app.use(express.urlencoded({ extended: false }));

function membersOnly(req, res, next) {
  if (!req.session.member) {
    return res.redirect('/login');
  }
  next();
}

app.get('/about', (req, res) => res.set('Cache-Control', 'public, max-age=600').send('About us'));

function greeting(req, res) {
  renders++;
  const language = req.cookies.lang || req.acceptsLanguages('en', 'fr', 'de');
  // req.flash() writes to the session, even where it finds nothing.
  const notes = req.session.flash ? req.flash('info').map((note) => ` (${note})`).join('') : '';
  res.send(`Hello in ${language} to ${req.session.member || 'a guest'}${notes}`);
}
app.get('/home', (req, res) => greeting(req, res.set('Cache-Control', 'max-age=600')));
app.get('/plain', greeting);
app.post('/language', (req, res) => res.cookie('lang', req.body.language).redirect('/home'));

app.get('/login', (req, res) => res.send('<form method="post"></form>'));
app.get('/logout', (req, res) => req.session.destroy(() => res.clearCookie('connect.sid').redirect('/about')));
app.post('/login', (req, res) => {
  const { username, password } = req.body;
  if (password !== `password of ${username}`) {
    return res.sendStatus(401);
  }
  req.session.member = username;
  res.redirect('/account');
});
app.get('/account', membersOnly, (req, res) => res.send(`Account of ${req.session.member}`));

// The form repeats a token from a cookie. Unlike Django, nothing here adds Cookie to Vary.
app.get('/contact', (req, res) => {
  const token = req.cookies._csrf || crypto.randomUUID();
  if (!req.cookies._csrf) {
    res.cookie('_csrf', token);
  }
  res.set('Cache-Control', 'max-age=60');
  res.send(`<form method="post"><input type="hidden" name="_csrf" value="${token}"><input name="message"></form>`);
});
app.post('/contact', (req, res) => {
  if (!req.cookies._csrf || req.body._csrf !== req.cookies._csrf) {
    return res.sendStatus(403);
  }
  if (req.body.flash) {
    req.flash('info', req.body.flash);
    return res.redirect('/home');
  }
  res.send(`Thanks for ${req.body.message}`);
});

// This form's token is in the session, so only a new session's Set-Cookie shows that the page is one visitor's.
app.get('/survey', (req, res) => {
  req.session.token ||= crypto.randomUUID();
  res.set('Cache-Control', 'max-age=60');
  res.send(`<form method="post"><input type="hidden" name="token" value="${req.session.token}"></form>`);
});
app.post('/survey', (req, res) => {
  if (!req.session.token || req.body.token !== req.session.token) {
    return res.sendStatus(403);
  }
  res.send(`Thanks for ${req.body.message}`);
});

app.get('/report', membersOnly, (req, res) => res.download(path.join(folder, `${req.session.member}.txt`)));

app.listen(port, '127.0.0.1');
